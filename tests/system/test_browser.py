"""Every kind of report, in headless Chromium."""

import csv
import os
import shutil
from contextlib import contextmanager, nullcontext

import pytest
from playwright.sync_api import sync_playwright

import qxflow
from tests.helpers import close, lee_carter_world, project, real, rows, saved, study_file

pytestmark = pytest.mark.slow
NAMES = ["</script><img src=x onerror=document.title='hit'>", '=1+1 <b>"&amp;']


@contextmanager
def chromium():
    program = os.environ.get("CHROMIUM") or next(
        filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None
    )
    if not program:
        pytest.skip("needs Chromium on the PATH, or its path in CHROMIUM")
    with sync_playwright() as playwright:
        quiet = [
            "--disable-gpu",
            "--disable-quic",
            "--disable-background-networking",
            "--disable-component-update",
            "--disable-sync",
        ]
        browser = playwright.chromium.launch(executable_path=program, args=quiet)
        yield browser
        browser.close()


@contextmanager
def opened(path, width=1366, browser=None):
    """The page, drawn. On leaving, it must have logged nothing and asked for nothing."""
    with nullcontext(browser) if browser else chromium() as browser:
        page, complaints = browser.new_page(viewport={"width": width, "height": 768}), []
        page.set_default_timeout(120_000)
        page.on("console", lambda message: complaints.append(message.text))
        page.on("pageerror", complaints.append)
        page.on(
            "request",
            lambda request: (
                request.url.startswith(("data:", "blob:", path.as_uri())) or complaints.append(request.url)
            ),
        )
        page.goto(path.as_uri())
        page.wait_for_selector("body[data-ready=true]")
        assert (
            page.locator("figure:visible").count()
            == page.locator("figure:visible .js-plotly-plot").count()
            > 0
        )
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        assert page.locator("main img, main b").count() == 0 and page.title() != "hit"
        yield page
        page.close()
    assert not complaints


@pytest.mark.exhaustive
def test_all_kinds_of_report_with_hostile_names(cli, tmp_path):
    frame = lee_carter_world(NAMES, ["male", "female"])
    study = study_file(tmp_path, saved(frame.query("year < 2013"), tmp_path), name=NAMES[0])
    first = cli("run", study, "--json").json["run_id"]
    cli("approve", first)
    saved(frame.assign(exposure=frame.exposure * 1.01), tmp_path)
    run = qxflow.open_run(cli("run", study, "--set", "projection.uncertainty=full", "--json").json["run_id"])

    with opened(run.path / "report.html") as page:
        assert page.inner_text("h1") == NAMES[0] and page.locator("option").all_text_contents() == NAMES
        assert page.locator("[data-name=comparison_male] .key .name").all_text_contents() == NAMES
        # This run fails and has warnings. Both are shown whole, on the first screen with the figures.
        verdict, *cards = (card.bounding_box() for card in page.locator(".card").all())
        assert len(cards) == 4 and verdict["y"] < 200
        assert all(card["y"] - verdict["height"] < 500 for card in cards[:2])
        for number, name in enumerate(NAMES):
            page.select_option("#population", str(number))
            page.wait_for_selector("body[data-ready=true]")
            lives = rows(run, "life_expectancy", population=name, basis="cohort", year=2015).best_estimate
            assert page.locator(".tile:visible strong").all_inner_texts()[::2] == [
                f"{value:.2f}" for value in lives
            ]
        with page.expect_download() as download:
            page.click("[data-name=period_life_expectancy_65]:visible button")
        numbers = list(csv.reader(download.value.path().read_text().splitlines()))
        upper = rows(
            run,
            "quantiles",
            population=NAMES[1],
            sex="male",
            measure="period_life_expectancy",
            probability=0.975,
        )
        close([float(row[2]) for row in numbers if row[0] == "male upper"], upper.value, relative=1e-5)
        assert page.pdf().startswith(b"%PDF")

    cli("diff", first, run.id, "--output", "change.html")
    others = [
        cli("sweep", study, "--lookbacks", "15,25", "--json"),
        cli("backtest", study, "--set", "backtest.paths=100", "--json"),
    ]
    for path in (
        run.path / "report.html",
        tmp_path / "change.html",
        *(tmp_path / other.json["report"] for other in others),
    ):
        with opened(path, width=390) as page:
            assert NAMES[0] in page.inner_text("h1")


@pytest.mark.exhaustive
def test_fourteen_populations_stay_under_ten_megabytes(tmp_path):
    path = project(real("europe_14.csv"), projection__paths=100, projection__uncertainty="full").write_report(
        tmp_path / "report.html"
    )
    assert path.stat().st_size < 10**7
    with opened(path) as page:
        assert page.locator("option").count() == 14 and "explosive" in page.inner_text(".attention")


@pytest.mark.exhaustive
def test_a_table_that_is_not_closed_shows_rates_in_place_of_life_expectancy(tmp_path):
    result = project(real("spain_regions.csv"), model__name="additive", projection__closing="none")
    with opened(result.write_report(tmp_path / "report.html")) as page:
        assert "Death rate at 65" in page.inner_text(".tiles:visible")
