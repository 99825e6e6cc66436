"""The report of a projection."""

from collections.abc import Iterator

from qxflow.reports import charts, common
from qxflow.reports.analyses import change
from qxflow.reports.document import (
    Block,
    Chart,
    Document,
    Section,
    Table,
    Text,
    Tiles,
    measure_title,
    number,
    unit_of,
)
from qxflow.reports.headline import Figure, band_name, by_age, headline, headline_table
from qxflow.reports.portfolio.basis import basis_card, basis_table
from qxflow.reports.portfolio.experience import experience_section, unlisted_failures
from qxflow.reports.portfolio.liabilities import liability_card, liability_section
from qxflow.reports.projection.assumptions import basis_blocks
from qxflow.reports.projection.average import weight_tables
from qxflow.reports.projection.challenger import beside, challenger_tables, explanation
from qxflow.reports.projection.method import method, portfolio_method
from qxflow.reports.projection.nowcast import nowcast_section
from qxflow.reports.projection.population_charts import PopulationCharts
from qxflow.reports.verdict import attention, verdict_card, verdict_section
from qxflow.store.manifest import has_national_data, valuation_year
from qxflow.store.record import Record


def _document_on_tables(record: Record) -> Document:
    manifest = record.manifest
    cards = [
        verdict_card(record),
        *liability_card(record),
        *basis_card(record),
        attention(manifest, unlisted_failures(record)),
    ]
    sections = [
        *([change.analysis_of_change(record)] if "bridge" in record.names else []),
        liability_section(record),
        experience_section(record),
        Section("Basis", list(basis_table(record))),
        verdict_section(record),
        common.data_quality(record),
        Section("Method", list(portfolio_method(manifest))),
        common.provenance(manifest),
    ]
    return Document(manifest["name"], common.subtitle(manifest), cards, sections, [], manifest["synthetic"])


def projection_document(record: Record) -> Document:
    if not has_national_data(record.manifest):
        return _document_on_tables(record)
    manifest, figures, drawn = record.manifest, headline(record), PopulationCharts.of_all(record)
    populations = common.followed_first(record, (drawing.population for drawing in drawn))
    compared = "bridge" in record.names
    unmoved = [
        Text(
            "This study has no earlier approved run. Once it has one, each report explains every move from "
            "it."
        )
    ]
    portfolio_cards = [*liability_card(record), *basis_card(record)]
    title = "The national projection" if common.has_portfolio(manifest) else "The assumptions"
    cards = [
        verdict_card(record),
        *portfolio_cards,
        Section(
            f"{title} for {valuation_year(manifest)}", list(_tiles(record, figures, populations)), "wide"
        ),
        Section("Since the last approved run", list(change.moves(record)) if compared else unmoved),
        Section("How sure we are", list(_certainty(record, figures))),
    ]
    unlisted = unlisted_failures(record)
    # Warnings follow the first figures, which are the portfolio's if there is one.
    place = 1 + (len(portfolio_cards) or 1) if manifest["warnings"] or unlisted else len(cards)
    cards.insert(place, attention(manifest, unlisted))
    projections = [
        c
        for drawing in drawn
        for part in (drawing.life_expectancy, drawing.death_rates, drawing.age_profiles, drawing.improvements)
        for c in part()
    ]
    sections = [
        Section(
            "All populations",
            [
                headline_table(record, figures),
                *weight_tables(record),
                *challenger_tables(record),
                *_comparison(record),
            ],
        ),
        *([change.analysis_of_change(record)] if compared else []),
        liability_section(record),
        experience_section(record),
        Section(
            "Basis",
            [*basis_table(record), *(block for drawing in drawn for block in basis_blocks(record, drawing))],
        ),
        nowcast_section(record),
        verdict_section(record),
        common.data_quality(record),
        Section(
            "Fit",
            [
                *_fit_tables(record),
                *(chart for drawing in drawn for chart in (*drawing.parameters(), *drawing.residuals())),
            ],
        ),
        Section(
            "Dynamics",
            [*_dynamics_tables(record), *(chart for drawing in drawn for chart in drawing.indexes())],
        ),
        Section("Projections", projections),
        Section("Sensitivity", list(_sensitivity(record))),
        method(record),
        common.provenance(manifest),
    ]
    return Document(
        manifest["name"], common.subtitle(manifest), cards, sections, populations, manifest["synthetic"]
    )


def _small_print(figure: Figure, interest: float) -> str:
    unit = {"annuity": "", "mx": " a year"}.get(figure.measure, " years")
    text = f"{figure.span(figure.band)}{unit}" if figure.band else unit_of(figure.measure).lower()
    return f"{text}, at {interest:z.2%}" if figure.measure == "annuity" else text


def _tiles(record: Record, figures: list[Figure], populations: list[str]) -> Iterator[Block]:
    fits, challenger = record.frame("fit"), beside(record)
    interest = record.manifest["study"]["outputs"]["interest"]
    for population in populations:
        of_population = sorted(
            (f for f in figures if f.population == population), key=lambda figure: figure.sex != "male"
        )
        yield Tiles(
            [
                (
                    f"{measure_title(figure.measure, figure.age)}, {figure.sex}",
                    figure.text(figure.value),
                    _small_print(figure, interest),
                    challenger.get((population, figure.sex, figure.measure, figure.age), ""),
                )
                for figure in of_population
            ],
            population,
        )
        for row in fits[(fits.population == population) & ~fits.converged].itertuples():
            yield Text(f"{row.sex} is not projected: {row.problem}", population, "problem")
    if "annuities" in record.names:
        whose = "These are the nation's figures, not the portfolio's. " if "basis" in record.names else ""
        yield Text(
            f"{whose}Cohort e is the remaining life expectancy at that age, allowing for future improvement. "
            f"The annuity is the value of 1 a year for life, at {interest:z.2%} interest.",
            style="aside",
        )
    yield from explanation(record)


def _certainty(record: Record, figures: list[Figure]) -> Iterator[Block]:
    study = record.manifest["study"]
    if not study["projection"]["paths"]:
        yield Text("No paths were simulated, so there are no bands. Set projection.paths to see them.")
        return
    whose = "national ranges" if "basis" in record.names else "ranges"
    opening = f"The {whose} above are {band_name(record)}s."
    if study["projection"]["uncertainty"] == "full":
        yield Text(
            f"{opening} For ten years they rest on these data: yearly shocks, errors of estimation, a trend "
            "that can wander and what the model leaves unexplained. Beyond that they widen as long national "
            "histories did. They do not allow for a new pandemic."
        )
    elif study["projection"]["uncertainty"] == "historical":
        yield Text(
            f"{opening} They are as wide as the errors of past projections for long national histories, "
            "wider at young ages and for a small population. They do not allow for a new pandemic."
        )
    else:
        also = " and the members' disagreement" if "weights" in record.names else ""
        also += (
            " and the posterior of the parameters" if common.family_of_run(record.manifest).is_sampled else ""
        )
        yield Text(
            f"{opening} They allow for yearly shocks{also} only. Such bands prove too narrow in backtests: "
            'set projection.uncertainty = "full" for wider ones.'
        )
    oldest = max((figure.age for figure in figures), default=0)
    shown = [
        figure
        for figure in figures
        if figure.process_band and figure.age == oldest and figure.measure != "annuity"
    ]
    for population in dict.fromkeys(figure.population for figure in shown):
        of_population = [figure for figure in shown if figure.population == population]
        spans = " and ".join(f"{figure.span(figure.process_band)} ({figure.sex})" for figure in of_population)
        yield Text(
            f"with yearly shocks only, {measure_title(of_population[0].measure, oldest).lower()} is {spans}.",
            population,
        )


def _comparison(record: Record) -> Iterator[Chart]:
    outputs, lives = record.manifest["study"]["outputs"], record.frame("life_expectancy")
    if len(lives):
        measure, age, column = "period_life_expectancy", max(outputs["ages"]), "best_estimate"
        frame = lives[(lives.basis == "period") & (lives.age == age)]
    else:
        measure, age, column = "mx", max(outputs["rate_ages"], default=-1), "mx"
        frame = record.frame("rates").query(f"age == {age}")
    order = list(frame.population.unique())
    for sex, of_sex in frame.groupby("sex", sort=False) if len(order) > 1 else ():
        traces = [
            charts.line(population, rows.year, rows[column], **charts.style_of(order.index(population)))
            for population, rows in of_sex.groupby("population", sort=False)
        ]
        now = charts.marker_line("x", record.manifest["first_projected_year"] - 0.5)
        figure = charts.figure(traces, "Year", unit_of(measure), shapes=now, legend={"font": {"size": 11}})
        yield Chart(f"comparison_{sex}", f"{measure_title(measure, age)}, {sex}", figure)


def _fit_tables(record: Record) -> Iterator[Block]:
    parameters = record.frame("parameters")
    for population, of_population in record.frame("fit").groupby("population", sort=False):
        rows = [
            [
                r.sex,
                "yes" if r.converged else "NO",
                f"{r.n_cells:,}",
                f"{r.n_parameters:,}",
                number(r.deviance, ",.1f"),
                number(r.dispersion, ".3g"),
                number(r.aic, ",.0f"),
                number(r.bic, ",.0f"),
            ]
            for r in of_population.itertuples()
        ]
        columns = ["Sex", "Converged", "Cells", "Parameters", "Deviance", "Dispersion", "AIC", "BIC"]
        yield Table("Goodness of fit", columns, rows, 2, population)
    effects = parameters[parameters.axis == "population"]
    if len(effects):
        rows = [[row.population, row.sex, row.term, f"{row.value:z.4f}"] for row in effects.itertuples()]
        yield Table("Population effects", ["Population", "Sex", "Term", "Estimate"], rows, 3, folded=True)
    for population, of_population in (
        record.frame("posterior").groupby("population") if "posterior" in record.names else ()
    ):
        rows = [
            [
                sex,
                term,
                number(terms["mean"].iloc[0] if len(terms) == 1 else None, ".4g"),
                number(terms.sd.iloc[0] if len(terms) == 1 else None, ".3g"),
                number(terms.ess_bulk.min(), ",.0f"),
                number(terms.ess_tail.min(), ",.0f"),
                number(terms.r_hat.max(), ".3f"),
            ]
            for (sex, term), terms in of_population.groupby(["sex", "term"], sort=False)
        ]
        columns = ["Sex", "Term", "Mean", "SD", "Least bulk ESS", "Least tail ESS", "Largest R-hat"]
        yield Table("Posterior and sampler", columns, rows, 2, population)
    for population, of_population in (
        record.frame("validation").groupby("population") if "validation" in record.names else ()
    ):
        scores = of_population.groupby(["sex", "year"], sort=False).log_score.mean()
        rows = [[sex, str(year), f"{score:z.2f}"] for (sex, year), score in scores.items()]
        yield Table("Held-out years", ["Sex", "Year", "Mean log score per cell"], rows, 2, population)


def _dynamics_tables(record: Record) -> Iterator[Table]:
    covariances = dict(iter(record.frame("covariance").groupby("population")))
    for population, of_population in (
        record.frame("dynamics").fillna({"coefficient": "none"}).groupby("population", sort=False)
    ):
        rows = [
            [
                r.series,
                r.process,
                f"{r.first_label}-{r.last_label}",
                r.coefficient,
                number(r.estimate, ".4g"),
                number(r.standard_error, ".2g"),
                number(r.largest_root, ".3f") + (" (explosive)" if r.largest_root >= 1 else ""),
            ]
            for r in of_population.itertuples()
        ]
        columns = ["Series", "Process", "Window", "Coefficient", "Estimate", "Standard error", "Largest root"]
        yield Table("Estimates", columns, rows, 4, population)
        matrix = covariances[population]
        names = list(matrix.series.unique())
        cells = matrix.estimate.to_numpy().reshape(len(names), -1)
        rows = [[name, *(f"{value:z.4g}" for value in row)] for name, row in zip(names, cells, strict=True)]
        yield Table("Covariance of the yearly shocks", ["Series", *names], rows, 1, population, folded=True)


def _sensitivity(record: Record) -> Iterator[Block]:
    for population, of_population in (
        record.frame("capital").groupby("population", sort=False) if "capital" in record.names else ()
    ):
        simulated = of_population.value_at_risk.notna().any()
        rows = [
            [
                r.sex,
                str(r.age),
                f"{r.annuity:.3f}",
                f"{r.standard_shock:+z.2%}",
                *([number(r.value_at_risk, "+.2%")] if simulated else []),
            ]
            for r in of_population.itertuples()
        ]
        columns = [
            "Sex",
            "Age",
            "Annuity",
            "Mortality 20% lower",
            *(["One-year 99.5% value-at-risk"] if simulated else []),
        ]
        yield Table("What longevity stress does to an annuity", columns, rows, 2, population)
    quantiles = by_age(record, "quantiles")
    cohort = quantiles[quantiles.measure.isin(["cohort_life_expectancy", "annuity"])]
    for population, of_population in cohort.groupby("population", sort=False):
        groups = of_population.groupby(["measure", "age", "sex", "year"], sort=False)
        rows = [
            [measure_title(m, age), sex, str(year), *(f"{v:.2f}" for v in g.value)]
            for (m, age, sex, year), g in groups
        ]
        columns = [
            "Measure",
            "Sex",
            "Year",
            *(f"{100 * probability:.4g}%" for probability in of_population.probability.unique()),
        ]
        yield Table("Quantiles of the simulated values", columns, rows, 3, population, folded=len(rows) > 12)
    yield Text(
        "To see how much the lookback matters, run qxflow sweep. To see how the bands held in the past, "
        "run qxflow backtest."
    )
