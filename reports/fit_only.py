"""The charts and the summary of a fit that is not yet projected."""

from typing import Any

from qxflow.reports.document import Chart, Table, number
from qxflow.reports.projection.population_charts import PopulationCharts
from qxflow.reports.summary import notebook_html
from qxflow.store.record import Record

_ACROSS, _ROW_PIXELS = 3, 300


def fit_charts(record: Record) -> list[Chart]:
    """Give each population's charts of parameters, apart and together, and of residuals."""
    found = []
    for of_population in PopulationCharts.of_all(record):
        terms = list(of_population.parameters())
        found += (
            [Chart("parameters", "Parameters", _side_by_side(terms), of_population.population)]
            if terms
            else []
        )
        found += [*terms, *of_population.residuals()]
    return found


def _side_by_side(terms: list[Chart]) -> dict[str, Any]:
    columns = min(len(terms), _ACROSS)
    rows = -(-len(terms) // columns)
    grid = {"rows": rows, "columns": columns, "pattern": "independent", "xgap": 0.25, "ygap": 0.3}
    layout, traces = terms[0].figure["layout"] | {"grid": grid, "height": 120 + rows * _ROW_PIXELS}, []
    for place, chart in enumerate(terms):
        suffix = str(place + 1) if place else ""
        layout |= {f"{axis}{suffix}": chart.figure["layout"][axis] for axis in ("xaxis", "yaxis")}
        axes = {"xaxis": f"x{suffix}", "yaxis": f"y{suffix}"} | ({"showlegend": False} if place else {})
        traces += [trace | axes | {"legendgroup": trace.get("name")} for trace in chart.figure["data"]]
    return {"data": traces, "layout": layout}


def fit_html(record: Record) -> str:
    """Show in a notebook what was fitted, and how well."""
    rows = [
        [
            *(fit["population"], fit["sex"] or "both", "yes" if fit["converged"] else "no"),
            *(number(fit[name], ",.0f") for name in ("n_parameters", "deviance", "aic", "bic")),
        ]
        for fit in record.arrow("fit").to_pylist()
    ]
    columns = ["Population", "Sex", "Converged", "Parameters", "Deviance", "AIC", "BIC"]
    return notebook_html(record, [Table(record.manifest["model"]["formula"], columns, rows)])
