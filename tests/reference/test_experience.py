from functools import cache

import numpy as np
import pandas as pd
import pytest

import qxflow
from qxflow.models.portfolio import comparison
from qxflow.models.portfolio.credibility import buhlmann_straub, limited_fluctuation
from qxflow.models.portfolio.relational import regress
from tests.helpers import close, computed, one, real, reference, rows
from tests.portfolio.standards import soa, soa_file

CANADIAN = {"period": ["1988-12-29", "1993-12-31"], "ages": [60, 95], "credibility": "none"}


def cases(name):
    return reference(f"experience/{name}")


@cache
def portfolio(name):
    return pd.read_csv(real(f"portfolio/{name}.csv"))


def canadian_men():
    cells = portfolio("canadian_cells").query("sex == 'male' and 60 <= age <= 95").merge(soa(830))
    return cells.assign(expected=-np.log1p(-cells.qx) * cells.exposure)


def against_the_1983_table(synthetic, **experience):
    basis = {"population": "SYN_NORTH", "table": {"male": soa_file(830), "female": soa_file(829)}}
    return computed(
        str(synthetic), data__populations=("SYN_NORTH",), basis=basis, experience=CANADIAN | experience
    )


def danish(**experience):
    return computed(
        str(real("portfolio/denmark_1995_2009.csv")),
        data__ages=[0, 98],
        experience={"ages": [40, 98]} | experience,
    )


def exposure(given, records=None, **keys):
    records = given["records"] if records is None else records
    records = real(records) if isinstance(records, str) else pd.DataFrame(records).assign(sex="male")
    return qxflow.exposure(records, given["first_day"], given["last_day"], **keys)


def test_six_pensioners():
    case = cases("exposure")[0]
    given, expected = case["input"], case["expected"]
    later = pd.DataFrame(given["records"]).assign(
        exit_date=lambda own: pd.to_datetime(own.exit_date) + pd.Timedelta(days=1)
    )
    for cells in (exposure(given), exposure(given, later, exit="first_day_out")):
        sums = cells.groupby("age").sum().loc[expected["age"]]
        close(sums.amount_initial_exposure, expected["amount_exposure"], 0.5)
        close(sums.amount_deaths / sums.amount_initial_exposure, expected["q"], 5e-6)
    for life in given["records"]:
        years = exposure(given, [life]).groupby("age").initial_exposure.sum()
        born = pd.Timestamp(life["birth_date"])
        lengths = [
            (born.replace(born.year + age + 1) - born.replace(born.year + age)).days for age in years.index
        ]
        close(years * lengths, expected["days_by_life_from_age_65"][life["id"]], 1e-9)


def test_danish_exposure():
    by_year, by_age, exact = cases("exposure")[1:4]
    cells = exposure(by_year["input"])
    for sex, expected in by_year["expected"].items():
        assert (
            cells[cells.sex == sex].groupby("year", as_index=False).sum()[list(expected)].to_dict("list")
            == expected
        )
    sums = cells.groupby("age").sum()
    close(sums.deaths[by_age["expected"]["age"]], by_age["expected"]["deaths"], 2)
    close(sums.exposure[by_age["expected"]["age"]], by_age["expected"]["exposure"], relative=0.001)
    for name in ("deaths", "exposure", "initial_exposure"):
        close(sums[name][exact["expected"]["age"]], exact["expected"][name], 1e-7)


def test_awkward_dates():
    case = cases("exposure")[5]
    found = [
        [life["id"], *row]
        for life in case["input"]["records"]
        for row in exposure(case["input"], [life])[["year", "age", "days", "deaths"]].to_numpy().tolist()
    ]
    assert found == case["expected"]["rows"]


def same_ratio(row, expected, tolerance=1e-7):
    close(row[list(expected)].iloc[0], list(expected.values()), relative=tolerance)


def test_canadian_records(synthetic):
    records = real("portfolio/canadian_joint_annuities.csv")
    result, (_, kept, dropped) = against_the_1983_table(synthetic, records=records), cases("actual_expected")
    cells = (
        result.table("portfolio_exposure")
        .merge(portfolio("canadian_cells"), "outer", ["sex", "age"])
        .fillna(0)
    )
    for name in ("deaths", "exposure", "initial_exposure"):
        close(cells[f"{name}_x"], cells[f"{name}_y"], 1e-4)
    same_ratio(rows(result, "actual_expected", sex="male", by="total"), kept["expected"])
    assert {"repeated_lives", "unusual_ages"} <= set(rows(result, "checks", passed=False).check)
    result = against_the_1983_table(synthetic, records=records, repeats="drop")
    same_ratio(rows(result, "actual_expected", sex="male", by="total"), dropped["expected"])


@pytest.mark.exhaustive
def test_danish_actual_against_expected():
    expected, cells = cases("actual_expected")[0]["expected"], real("portfolio/danish_diabetes_cells.csv")
    from_records = danish(records=real("portfolio/danish_diabetes_records.csv"))
    for result, tolerance in ((danish(cells=cells), 1e-7), (from_records, 1e-3)):
        for sex, name in (("total", "all"), ("male", "male"), ("female", "female")):
            same_ratio(
                rows(result, "actual_expected", sex=sex, by="total", weight="lives"),
                expected[name],
                tolerance,
            )
    for band in ("40-59", "60-69", "70-79", "80-98"):
        result = danish(cells=cells, ages=list(map(int, band.split("-"))))
        same_ratio(rows(result, "actual_expected", sex="total", by="total", weight="lives"), expected[band])


def test_credibility():
    binomial, full, by_lives, by_amounts, straub = cases("credibility")
    given = binomial["input"]
    for weight, amounts in (("lives", np.ones(4)), ("amounts", np.array(given["amount"]))):
        q = amounts @ given["deaths"] / (amounts @ given["exposed"])
        factor = limited_fluctuation(
            amounts @ given["deaths"], np.sqrt(q * (1 - q) * amounts**2 @ given["exposed"]), 0.9, 0.05
        )
        assert factor == pytest.approx(binomial["expected"][weight]["z"], abs=5e-6)
    for probability, margin, deaths in zip(*full["input"].values(), full["expected"], strict=True):
        below, above = (
            limited_fluctuation(n, np.sqrt(n), probability, margin) for n in (deaths - 1, deaths + 1)
        )
        assert below < above == 1
    for case in (by_lives, by_amounts):
        given, spread = case["input"], 0
        if count := given.get("weight_n"):
            mean = given["weight"] / count
            spread = (given["weight_sq"] / count - mean**2) * count / (count - 1) / mean**2
        deviation = np.sqrt(given["deaths"] * (1 - given["claims"] / given["exposure"] + spread))
        assert limited_fluctuation(given["deaths"], deviation, 0.9, 0.05) == pytest.approx(
            case["expected"]["z"], 1e-7
        )
    found = buhlmann_straub(*(np.array(own, dtype=float) for own in straub["input"].values()))
    for ours, theirs in zip(vars(found).values(), straub["expected"].values(), strict=True):
        close(np.atleast_1d(ours), np.atleast_1d(theirs), relative=1e-7)


def same_regression(found, expected):
    close(found.estimates, expected["estimate"], 1e-6)
    close(np.sqrt(found.covariance.diagonal()), expected["standard_error"], 1e-6)
    close([found.deviance, found.dispersion], [expected["deviance"], expected["pearson_dispersion"]], 1e-6)


def test_regressions():
    level, factors, *_, gompertz = (case["expected"] for case in cases("relational"))
    cells = (
        portfolio("danish_diabetes_cells")
        .query("40 <= age <= 98")
        .merge(portfolio("denmark_1995_2009"), on=["sex", "year", "age"])
    )
    offset = np.log(cells.exposure_x * cells.deaths_y / cells.exposure_y).to_numpy()
    design = np.column_stack(
        [np.ones(len(cells)), cells.sex == "male", (cells.age - 70) / 10, cells.year - 2005]
    )
    same_regression(regress(design[:, :1], cells.deaths_x.to_numpy(), offset), level)
    same_regression(regress(design, cells.deaths_x.to_numpy(), offset), factors)
    men = canadian_men()
    same_regression(
        regress(
            np.column_stack([np.ones(36), men.age - 69.5]),
            men.deaths.to_numpy(),
            np.log(men.exposure.to_numpy()),
        ),
        gompertz,
    )


@pytest.mark.parametrize(("fit", "number"), [("brass", 2), ("power", 3)])
def test_relational_fits_in_a_study(synthetic, fit, number):
    result = against_the_1983_table(synthetic, cells=real("portfolio/canadian_cells.csv"), fit=fit)
    expected, found = (
        cases("relational")[number]["expected"],
        rows(result, "graduation", sex="male", kind="estimate"),
    )
    close(found.value, expected["estimate"], 1e-6)
    close(found.standard_error, expected["standard_error"], 1e-6)
    close(
        [
            one(result, "graduation", "value", sex="male", kind="fit", name=name)
            for name in ("deviance", "dispersion")
        ],
        [expected["deviance"], expected["pearson_dispersion"]],
        1e-6,
    )


@pytest.mark.parametrize("number", range(4))
def test_whittaker_henderson(number):
    case, men = cases("graduation")[number], canadian_men().set_index("age").drop(columns="sex")
    given, expected, tolerance = case["input"], case["expected"], case["tolerance"]
    penalty = None if "penalty" in expected else given["penalty"]
    held = "expected" if "standard" in given else "exposure"
    longer = (
        [(men.reindex(range(55, 106), fill_value=0), expected["extended"])] if "extended" in expected else []
    )
    for cells, wanted in [(men, expected), *longer]:
        found = qxflow.graduate(cells.index, cells.deaths, cells[held], given["order"], penalty)
        for name in ("log_rate", "standard_error"):
            close(
                getattr(found, f"{name}s")[cells.index.isin(wanted["ages"])],
                wanted[name],
                tolerance.get(name) or tolerance["absolute"],
            )
        for name in ("edf", "deviance"):
            assert getattr(found, name) == pytest.approx(
                expected[name], abs=tolerance.get(name) or tolerance["absolute"]
            )
        assert found.penalty == pytest.approx(penalty or expected["penalty"], rel=0.01)


def test_whittaker_henderson_over_years_and_in_the_classical_form():
    surface, classical = (case["expected"] for case in cases("graduation")[4:])
    index = pd.MultiIndex.from_product([range(50, 91), range(1998, 2010)], names=["age", "year"])
    cells = (
        portfolio("danish_diabetes_cells")
        .query("sex == 'male'")
        .set_index(["age", "year"])[["deaths", "exposure"]]
        .reindex(index, fill_value=0)
        .reset_index()
    )
    found = qxflow.graduate(cells.age, cells.deaths, cells.exposure, penalty=(1000, 100), years=cells.year)
    shown = cells.age.isin(surface["ages"]) & cells.year.isin(surface["years"])
    close(found.log_rates[shown], np.ravel(surface["log_rate"]), 1e-5)
    close(found.standard_errors[shown], np.ravel(surface["standard_error"]), 1e-5)
    close([found.edf, found.deviance], [surface["edf"], surface["deviance"]], 1e-5)

    cells = (
        portfolio("austrian_insured_2012_2016")
        .query("product == 'traditional' and premium == 'regular' and sex == 'male' and age < 100")
        .fillna(0)
    )
    weights = cells.exposure * (cells.crude_q > 0)
    found = qxflow.graduate(
        cells.age, cells.crude_q, np.ones(len(cells)), penalty=0.5, weights=weights / weights.sum()
    )
    close(np.exp(found.log_rates[cells.age.isin(classical["ages"])]), classical["q"], relative=1e-3)


def test_the_tests_of_a_graduation():
    men, (first, second) = canadian_men(), (case["expected"] for case in cases("tests"))
    fitted = men.expected * men.deaths.sum() / men.expected.sum()
    found = {test.name: test for test in comparison.tests_of(men.deaths.to_numpy(), fitted.to_numpy(), 1)}
    values = [found[name].value for name in ("chi_square", "deviance", "signs", "serial_correlation")]
    close(
        values,
        [first[name] for name in ("chi_square", "deviance", "positive", "serial_correlation")],
        relative=1e-7,
    )
    close(
        [found["chi_square"].p_value, found["signs"].p_value],
        [first["chi_square_p"], first["signs_exact_p"]],
        relative=1e-7,
    )
    close(
        [found["runs"].p_value, *(found[name].value for name in ("runs", "beyond_2", "beyond_3"))],
        [second[name] for name in ("runs_p", "runs", "beyond_2", "beyond_3")],
        1e-4,
    )


@pytest.mark.parametrize("order", [3, 4])
def test_stray_ages_without_deaths_do_not_stop_the_search_for_a_penalty(order):
    men = portfolio("canadian_cells").query("sex == 'male'")
    found = qxflow.graduate(men.age, men.deaths, men.exposure, order)
    close(found.log_rates[men.age == 75], [-3.45], 0.1)
