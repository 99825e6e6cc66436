"""Plotly figures as plain values. Building them needs no import of Plotly, which keeps a report quick."""

from collections.abc import Sequence
from html import escape
from textwrap import wrap
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qxflow.reports.document import number

Trace = dict[str, Any]

# Okabe and Ito's colours, which stay distinct under the common kinds of colour blindness.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
SEX_COLOURS = {"male": PALETTE[0], "female": PALETTE[1], "total": PALETTE[2]}
_DASHES = ("solid", "dash", "dot", "dashdot")
_GREY = "#6b7280"
# In letters. A longer line would leave no room for the bars on a phone or on paper.
_LABEL_WIDTH = 19


def as_text(text: str) -> str:
    """Plotly reads tags in names, so users' text is escaped. It would show an escaped quote as it stands."""
    return escape(text, quote=False)


def _values(values: ArrayLike, digits: int = 6) -> list[Any]:
    array = np.asarray(values)
    if array.dtype.kind in "iu":
        return array.tolist()
    if array.dtype.kind != "f":
        return [as_text(str(value)) for value in array]
    return [float(f"{value:z.{digits}g}") if value - value == 0 else None for value in array.tolist()]


def style_of(place: int) -> dict[str, str]:
    """A colour and a dash that tell the n-th of many lines apart."""
    return {"colour": PALETTE[place % len(PALETTE)], "dash": _DASHES[place // len(PALETTE) % len(_DASHES)]}


def line(name: str, x: ArrayLike, y: ArrayLike, colour: str, dash: str = "solid", **more: Any) -> Trace:
    trace = {"type": "scatter", "mode": "lines", "name": as_text(name), "x": _values(x), "y": _values(y)}
    return trace | {"line": {"color": colour, "width": 2, "dash": dash}} | more


def points(
    name: str, x: ArrayLike, y: ArrayLike, colour: str, symbol: str = "circle", size: int = 4, **more: Any
) -> Trace:
    marker = {"color": colour, "size": size, "symbol": symbol, "opacity": 0.75}
    return line(name, x, y, colour, mode="markers", marker=marker, **more)


def band(
    name: str, x: ArrayLike, lower: ArrayLike, upper: ArrayLike, colour: str, **more: Any
) -> list[Trace]:
    shade = f"rgba({','.join(str(int(colour[place : place + 2], 16)) for place in (1, 3, 5))},0.17)"
    edge = {"line": {"width": 0, "color": colour}, "showlegend": False} | more
    return [
        line(f"{name} lower", x, lower, colour) | edge,
        line(f"{name} upper", x, upper, colour) | edge | {"fill": "tonexty", "fillcolor": shade},
    ]


def bars(name: str, x: ArrayLike, y: ArrayLike, colour: str) -> Trace:
    return {
        "type": "bar",
        "name": as_text(name),
        "x": _values(x),
        "y": _values(y),
        "marker": {"color": colour},
    }


def figure(
    traces: Sequence[Trace], x_title: str, y_title: str, *, log: bool = False, **layout: Any
) -> dict[str, Any]:
    axis = {"gridcolor": "#e8eaee", "linecolor": "#c5c9d1", "zerolinecolor": "#aab0bb", "automargin": True}
    scale: dict[str, Any] = (
        {"type": "log", "exponentformat": "none", "dtick": "D2", "minorloglabels": "complete"} if log else {}
    )
    if log and (shown := [y for trace in traces for y in trace["y"] if y]) and max(shown) > 500 * min(shown):
        scale |= {"dtick": None, "exponentformat": "power" if min(shown) < 1e-6 else "none"}
    base = {
        "xaxis": axis | {"title": {"text": x_title, "standoff": 8}} | layout.pop("xaxis", {}),
        "yaxis": axis | {"title": {"text": y_title, "standoff": 8}} | scale | layout.pop("yaxis", {}),
        "font": {"family": "system-ui, sans-serif", "size": 12, "color": "#1f2937"},
        "legend": {"orientation": "h", "x": 0, "y": 1.02, "yanchor": "bottom", "traceorder": "normal"},
        "margin": {"l": 10, "r": 10, "t": 10, "b": 10},
        "plot_bgcolor": "white",
        "paper_bgcolor": "white",
    }
    return {"data": list(traces), "layout": base | layout}


def marker_line(axis: str, at: float) -> list[dict[str, Any]]:
    """A dotted line across the chart at that x or y."""
    other = "y" if axis == "x" else "x"
    ends = {f"{axis}0": at, f"{axis}1": at, f"{other}0": 0, f"{other}1": 1, f"{other}ref": "paper"}
    return [{"type": "line", **ends, "line": {"color": _GREY, "width": 1, "dash": "dot"}}]


def with_provisional(chart: dict[str, Any], years: Sequence[int]) -> dict[str, Any]:
    """Shade and name the years that a nowcast made, in a figure that has years across."""
    drawn = {x for trace in chart["data"] for x in trace["x"]}
    if chart["layout"]["xaxis"]["title"]["text"] != "Year" or not (years := sorted(drawn & set(years))):
        return chart
    span, layout = {"x0": min(years) - 0.5, "x1": max(years) + 0.5, "y0": 0, "y1": 1}, chart["layout"]
    shade = {
        "type": "rect",
        "yref": "paper",
        **span,
        "fillcolor": "rgba(107,114,128,0.18)",
        "line": {"width": 0},
    }
    words = {"text": "provisional", "font": {"size": 10, "color": "#565f6e"}, "showarrow": False}
    label = words | {"x": span["x1"], "xanchor": "right", "y": 1, "yanchor": "top", "yref": "paper"}
    marks = {
        "shapes": [*layout.get("shapes", ()), shade],
        "annotations": [*layout.get("annotations", ()), label],
    }
    return chart | {"layout": layout | marks}


def heat_map(
    name: str,
    years: ArrayLike,
    ages: ArrayLike,
    values: np.ndarray,
    limit: float = 3,
    high_is_good: bool = False,
) -> dict[str, Any]:
    low, high = (PALETTE[1], PALETTE[0]) if high_is_good else PALETTE[:2]
    rounded: np.ndarray = values.round(2) + 0.0  # the sum has no negative zero
    trace = {
        "type": "heatmap",
        "name": name,
        "x": _values(years),
        "y": _values(ages),
        "z": np.where(np.isfinite(values), rounded, None).tolist(),  # type: ignore[call-overload]
        "zmin": -limit,
        "zmax": limit,
        "colorscale": [[0, low], [0.5, "#f7f7f7"], [1, high]],
        "colorbar": {"thickness": 10, "outlinewidth": 0},
    }
    # Plotly's automatic margins may never settle beside a colour bar.
    axis, margin = {"showgrid": False, "automargin": False}, {"l": 56, "r": 60, "t": 10, "b": 48}
    return figure([trace], "Year", "Age", xaxis=axis, yaxis=axis, margin=margin)


def labelled_rows(labels: Sequence[str], categories: str) -> dict[str, Any]:
    """Lay out horizontal bars from the top down, with room for every line of every label."""
    lines = [wrap(label, _LABEL_WIDTH) for label in labels]
    names = [as_text(label) for label in labels]
    axis = {
        "type": "category",
        "autorange": "reversed",
        "categoryarray": names,
        "tickvals": names,
        "ticktext": ["<br>".join(map(as_text, label)) for label in lines],
    }
    row_height = 8 + 15 * max(map(len, lines), default=1)
    return {"yaxis": axis, "meta": {"categories": categories, "height": 70 + row_height * len(labels)}}


def waterfall(steps: Sequence[str], changes: Sequence[float], unit: str, form: str) -> dict[str, Any]:
    """Draw the steps and their total. The figures stand in a margin of their own, where no edge cuts them."""
    amounts, labels = [*changes, sum(changes)], [*steps, "total"]
    texts = [number(amount, form) for amount in amounts]
    trace = {
        "type": "waterfall",
        "orientation": "h",
        "name": "Change",
        "y": _values(np.array(labels)),
        "x": _values(np.array(amounts)),
        "measure": ["relative"] * len(steps) + ["total"],
        "text": texts,
        "textposition": "none",
        "increasing": {"marker": {"color": PALETTE[0]}},
        "decreasing": {"marker": {"color": PALETTE[1]}},
        "totals": {"marker": {"color": _GREY}},
        "connector": {"line": {"color": "#c5c9d1", "width": 1}},
    }
    room = 12 + 8 * max(map(len, texts))
    at_right = {"xref": "paper", "x": 1, "xanchor": "right", "xshift": room - 2, "showarrow": False}
    return figure(
        [trace],
        f"Change ({unit.lower()})",
        "",
        annotations=[at_right | {"y": row, "text": text} for row, text in enumerate(texts)],
        margin={"l": 10, "r": room, "t": 10, "b": 10},
        **labelled_rows(labels, "Step"),
    )
