"""What a reader does with a report in Chromium: go back, print, use a phone or a keyboard, and download."""

import csv
import re
import shutil
import subprocess

import pytest

import qxflow
from tests.funds import FOLLOWED, OTHER, compared, fund_side
from tests.helpers import backtest, close, lee_carter_world, life, rows, saved
from tests.system.test_browser import chromium, opened

pytestmark = pytest.mark.slow
A4_WITHIN_MARGINS, PHONE = 688, 360
# What sticks out of its chart or of the page, and plots that are squeezed.
CUT_OFF = """() => {
  const outside = (part, frame) => {
    const [inner, outer] = [part, frame].map((element) => element.getBoundingClientRect());
    return inner.width && (inner.left < outer.left - 1 || inner.right > outer.right + 1
      || inner.top < outer.top - 1 || inner.bottom > outer.bottom + 1);
  };
  const cut = [...document.querySelectorAll("nav a, td, th, .tile strong, .key button, figure")]
    .filter((part) => part.checkVisibility())
    .filter((part) => outside(part, part.closest(".scroll, .tile, section") ?? document.body));
  for (const plot of document.querySelectorAll("figure:not([hidden]) .plot")) {
    cut.push(...[...plot.querySelectorAll(".main-svg text")].filter((text) => outside(text, plot)));
    const area = plot.querySelector(".nsewdrag").getBoundingClientRect();
    const key = plot.parentElement.querySelector(".key").getBoundingClientRect();
    if (area.width < 90 || area.height < Math.max(150, key.height)) cut.push(plot.parentElement);
  }
  return cut.map((part) => part.textContent.slice(0, 60));
}"""


@pytest.fixture(scope="module")
def results():
    """A fund's run, a later one that fails the verdict, and the change between them."""
    keys = {"sexes": ("male",), "projection__paths": 50}
    before = fund_side(**keys, data__years=[1985, 2013], review__challenger="cbd")
    failing, change = compared(before, fund_side(**keys, projection__long_term={"rate": 0.09}))
    records = {"sound": before.record, "failing": failing, "change": change}
    return {name: qxflow.Result(record) for name, record in records.items()}


@pytest.fixture(scope="module")
def paths(results, tmp_path_factory):
    folder = tmp_path_factory.mktemp("pages")
    return {name: result.write_report(folder / f"{name}.html") for name, result in results.items()}


@pytest.fixture(scope="module")
def browser():
    with chromium() as launched:
        yield launched


def drawn(page):
    page.wait_for_selector("body[data-ready=true]")


def printed(page):
    """The words on the A4 pages. Nothing may be cut off while the page is laid out for them."""
    if not shutil.which("pdftotext"):
        pytest.skip("needs pdftotext on the PATH")
    page.evaluate(
        f"""() => matchMedia("print").addEventListener("change", ({{ matches }}) => {{
          if (matches) window.onPaper = [document.body.offsetWidth, ({CUT_OFF})()];
        }})"""
    )
    pages = page.pdf(format="A4")
    assert page.evaluate("window.onPaper") == [pytest.approx(A4_WITHIN_MARGINS, abs=2), []]
    text = subprocess.run(["pdftotext", "-raw", "-", "-"], input=pages, capture_output=True, check=True)
    return " ".join(text.stdout.decode().split())


def downloaded(page, name):
    with page.expect_download() as download:
        page.click(f"[data-name={name}]:visible figcaption button")
    lines = download.value.path().read_text("utf-8-sig").splitlines()
    return download.value.suggested_filename, list(csv.DictReader(lines))


def hidden_by_the_bar(page):
    """Go back through the page with Shift+Tab, and name each stop that something covers."""
    page.locator("summary").last.focus()
    covered, stops = [], 0
    while page.evaluate("document.activeElement.closest('main') !== null"):
        covered += page.evaluate(
            """() => {
              const stop = document.activeElement, { left, top } = stop.getBoundingClientRect();
              return stop.contains(document.elementFromPoint(left + 5, top + 3)) ? [] : [stop.textContent];
            }"""
        )
        stops += 1
        page.keyboard.press("Shift+Tab")
    assert stops > 10
    return covered


def printed_after_back(page, result):
    """Choose the other population, leave, come back and print. The selector and every figure must agree."""
    page.select_option("#population", label=OTHER)
    page.evaluate("location.hash = 'section-2'")
    page.goto("about:blank")
    page.go_back()
    drawn(page)
    chosen, unchosen = (f"{life(result, population=name):.2f}" for name in (OTHER, FOLLOWED))
    assert page.inner_text("option:checked") == OTHER
    assert page.inner_text("[data-population]:visible .tile strong") == chosen != unchosen
    blocks = page.locator("[data-population]:visible").all_inner_texts()
    assert len(blocks) > 10 and all(text.startswith(OTHER) for text in blocks)
    captions = page.locator("figcaption:visible").all_inner_texts()
    assert {text.partition(":")[0] for text in captions} == {OTHER, "Portfolio", "All populations"}
    paper = printed(page)
    assert f"Population {OTHER}" in paper and f"{OTHER} Cohort e65, male {chosen}" in paper
    assert f"{OTHER}: Death rates" in paper and f"{FOLLOWED}: Death rates" not in paper
    return paper


@pytest.mark.exhaustive
def test_a_fund_s_first_screen_keyboard_back_and_print(results, paths, browser):
    with opened(paths["sound"], browser=browser) as page:
        assert page.inner_text("option:checked") == FOLLOWED
        titles = page.locator(".card h2").all_inner_texts()
        assert titles[1:3] == [
            "The portfolio's liabilities on 1 January 2014",
            "The portfolio's basis in 2014",
        ]
        basis, nation = (
            page.locator(".card", has_text=title) for title in (titles[2], "The national projection")
        )
        box = basis.bounding_box()
        assert box["y"] + box["height"] < min(768, nation.bounding_box()["y"])
        assert (
            "at 3.00%" in basis.inner_text() and "at 2.00%" in nation.locator(".tiles:visible").inner_text()
        )

        assert hidden_by_the_bar(page) == []
        page.locator("[data-name=death_rates_male]:visible").scroll_into_view_if_needed()
        place = page.evaluate("scrollY")
        page.focus("#population")
        assert page.evaluate("scrollY") == place > 0

        chart = page.locator("[data-name=comparison_male]")
        chart.locator(".key button", has_text=OTHER).click()
        chart.locator(".scatterlayer .trace").nth(1).wait_for(state="detached")
        assert chart.locator(".scatterlayer .trace").count() == 1
        assert "passes the verdict" in printed_after_back(page, results["sound"])


def test_a_failing_run_on_a_phone_its_downloads_back_and_print(results, paths, browser):
    result = results["failing"]
    with opened(paths["failing"], PHONE, browser) as page:
        assert page.locator("nav a").count() > 10
        assert hidden_by_the_bar(page) == []
        page.evaluate("document.querySelectorAll('details').forEach((details) => (details.open = true))")
        page.wait_for_function("() => document.querySelector('details .stacked')")
        assert page.evaluate(CUT_OFF) == []

        name, lines = downloaded(page, "experience")
        assert name == f"synthetic-{FOLLOWED}-experience.csv"
        ratios = rows(result, "experience", population=FOLLOWED).ratio
        close([float(line["Actual over expected, less 1"]) for line in lines], ratios - 1, relative=1e-5)
        assert {line["Population"] for line in lines} == {FOLLOWED}
        assert "FAILS the verdict" in lines[0]["Source"] and "(synthetic data)" in lines[0]["Source"]

        name, lines = downloaded(page, "cash_flows")
        assert name == "synthetic-Portfolio-cash_flows.csv" and "Expected payments" in lines[0]["Chart"]
        paid = [float(line["Payments (million)"]) * 1e6 for line in lines]
        close(paid, result.table("cash_flows").amount, relative=1e-5)

        paper = printed_after_back(page, result)
    total = rows(result, "changes", measure="liabilities").change.sum()
    assert "FAILS the verdict" in paper and f"{total / 1e6:+,.2f} " in paper


def test_the_change_page_opens_on_the_fund_s_population(paths, browser):
    with opened(paths["change"], browser=browser) as page:
        assert page.inner_text("option:checked") == FOLLOWED
        assert "National male life expectancy" in page.inner_text(".card")
        page.select_option("#population", label=OTHER)
        drawn(page)
        name, lines = downloaded(page, "bridge_annuity_65_male")
        assert name == "synthetic-Åland-Öst-bridge_annuity_65_male.csv"
        assert (lines[-1]["Population"], lines[-1]["Step"]) == (f"'{OTHER}", "total")


@pytest.mark.exhaustive
def test_a_backtest_opens_with_its_conclusion_and_its_wide_tables_print_whole(browser, tmp_path):
    result = backtest(saved(lee_carter_world(), tmp_path), backtest__origins=[2009], backtest__paths=100)
    with opened(result.write_report(tmp_path / "backtest.html"), browser=browser) as page:
        assert re.match(
            r"Did the bands hold\?\s+Lee-Carter: the bands (held|did not)", page.inner_text(".card")
        )
        assert "Coverage with chance" in printed(page)
