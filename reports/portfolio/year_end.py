"""The tables of a year-end: segments, stresses, overlays, and the roll-forward with its deaths."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import pandas as pd

from qxflow.reports.document import Block, Table, Text, in_full, number
from qxflow.reports.headline import band_name, band_of
from qxflow.store.record import Record

STRESS_TITLES = {
    "mortality": "Solvency II mortality: q +15%",
    "longevity": "Solvency II longevity: q -20%",
    "catastrophe": "Solvency II catastrophe: q +0.0015 for a year",
    "life_underwriting": "Solvency II life underwriting, of those three",
    "interest_up": "Discount rate +0.5 points",
    "interest_down": "Discount rate -0.5 points",
    "indexation_up": "Pension increases +0.5 points",
    "indexation_down": "Pension increases -0.5 points",
    "one_year_younger": "Members one year younger",
    "long_term_up": "Long-term improvement +0.25 points",
    "long_term_down": "Long-term improvement -0.25 points",
    "value_at_risk": "One-year 99.5% value-at-risk of the trend",
}
_STEP_TITLES = {
    "opening": "Opening value, as approved",
    "interest": "Interest",
    "expected_payments": "Expected payments",
    "mortality_experience": "Mortality experience",
    "unexpected_claims": "Claims paid beyond the expected",
    "other_experience": "Other experience",
    "demographic_assumptions": "Demographic assumptions",
    "financial_assumptions": "Financial assumptions",
    "closing": "Closing value",
}
_ON_LOSING_POLICIES = ("mortality", "longevity", "catastrophe", "life_underwriting")
# More segments than this do not fit side by side.
_MOST_COLUMNS = 6


def _total(record: Record) -> float:
    return float(record.frame("liabilities").value.sum())


def _by_segment(frame: pd.DataFrame, key: str, column: str) -> pd.DataFrame:
    """Give a row for each key in its order, and a column for each segment. The whole book's is named ""."""
    return frame.pivot(index=key, columns="segment", values=column).loc[frame[key].unique()]


def _money_tables(
    caption: str, first: str, amounts: pd.DataFrame, like: float, unsigned: tuple[str, ...] = ()
) -> list[Table]:
    """Set the segments beside the total, or in a second table where they are many."""
    cells = {
        segment: [in_full(amount, like, "" if label in unsigned else "+") for label, amount in column.items()]
        for segment, column in amounts.items()
    }
    segments = [segment for segment in cells if segment]
    beside = segments if len(segments) <= _MOST_COLUMNS else []
    rows = list(zip(amounts.index, *(cells[segment] for segment in (*beside, "")), strict=True))
    tables = [Table(caption, [first, *beside, "Total"], rows)]
    if len(beside) < len(segments):
        rows = [(segment, *cells[segment]) for segment in segments]
        tables.append(Table(f"{caption}, by segment", ["Segment", *amounts.index], rows, folded=True))
    return tables


def segment_table(record: Record) -> Iterator[Table]:
    bands = record.frame("liabilities")
    if "segment" not in bands or not (bands.segment != "").any():
        return
    quantiles: Mapping[tuple[str, float], float] = {}
    if "segment_quantiles" in record.names and len(set(band_of(record))) == 2:
        quantiles = record.frame("segment_quantiles").set_index(["segment", "probability"]).value.to_dict()
    like, rows = bands.value.abs().sum(), []
    for segment, part in (*bands.groupby("segment"), ("", bands)):
        value, timed = part.value.sum(), (part.duration * part.value).sum()
        ends = [in_full(quantiles[segment, level], like) for level in band_of(record) if quantiles]
        figures = [f"{part.members.sum():,.0f}", in_full(part.amount.sum(), like), in_full(value, like)]
        duration = number(timed / value if value > 0 else None, ".1f")
        rows.append([segment or "Total", *figures, duration, *[" to ".join(ends)] * bool(ends)])
    columns = ["Segment", "Members", "Amount", "Value", "Duration", *[band_name(record)] * bool(quantiles)]
    note = "The segments' bands do not add up to the total's." if quantiles else ""
    yield Table("By segment", columns, rows, note=note)


def stress_tables(record: Record) -> Iterator[Table]:
    if "stresses" not in record.names or (stresses := record.frame("stresses")).empty:
        return
    changes, total = _by_segment(stresses, "stress", "change"), _total(record)
    main, *more = _money_tables(
        "Stresses: the change in value", "Stress", changes.rename(STRESS_TITLES), total
    )
    shares = (number(change / abs(total) if total else None, "+.2%") for change in changes[""])
    notes = {
        "Solvency II's stresses count only the policies whose value rises.": changes.index.isin(
            _ON_LOSING_POLICIES
        ).any(),
        "Life underwriting lacks the lapse, expense, disability and revision parts.": "life_underwriting"
        in changes.index,
        "The increases change only for benefits that rise.": changes.index.str.match("indexation_").any(),
    }
    yield replace(
        main,
        columns=[*main.columns, "Of the value"],
        rows=[[*row, share] for row, share in zip(main.rows, shares, strict=True)],
        note=" ".join(text for text, applies in notes.items() if applies),
    )
    yield from more


def overlay_tables(record: Record) -> Iterator[Table]:
    if "overlays" not in record.names:
        return
    overlays, rows = record.frame("overlays"), []
    like = _total(record) if "liabilities" in record.names else 0
    for overlay in overlays[overlays.segment == ""].itertuples():
        limits = (("", overlay.sex), ("ages ", overlay.ages), ("in ", overlay.years))
        reach = ", ".join(f"{word}{limit}" for word, limit in limits if pd.notna(limit)) or "all"
        review = overlay.review_by if pd.notna(overlay.review_by) else "not set"
        figures = [f"{100 * overlay.share:+.4g}%", in_full(overlay.cost, like, "+")]
        rows.append([overlay.name, overlay.reason, reach, review, *figures])
    note = (
        "An overlay's cost is the value with all overlays, less the value without that one." if like else ""
    )
    yield Table("Overlays", ["Overlay", "Reason", "Reach", "Review by", "On q", "Cost"], rows, 4, note=note)
    if overlays.segment.nunique() > 1:
        costs = _by_segment(overlays, "name", "cost")
        yield replace(_money_tables("The overlays' cost", "Overlay", costs, like)[-1], folded=True)


def roll_forward_tables(record: Record) -> Iterator[Table]:
    if "roll_forward" not in record.names:
        return
    steps, titles = _by_segment(record.frame("roll_forward"), "step", "change"), dict(_STEP_TITLES)
    if "mortality_experience" not in steps.index:
        titles["other_experience"] = "Experience, including mortality"
    ends, like = (titles["opening"], titles["closing"]), steps.abs().max(axis=None)
    yield from _money_tables("Roll-forward from the approved value", "Step", steps.rename(titles), like, ends)
    if "member_deaths" not in record.names:
        return
    deaths = record.frame("member_deaths")
    rows = [
        [
            row.segment or "Total",
            f"{row.actual:,.0f}",
            f"{row.expected:,.1f}",
            number(row.actual / row.expected if row.expected else None),
            number(row.actual_amount / row.expected_amount if row.expected_amount else None),
            in_full(row.released, like),
            in_full(row.expected_release, like),
        ]
        for row in deaths.sort_values("segment", key=lambda names: names == "", kind="stable").itertuples()
    ]
    columns = [
        "Segment",
        "Deaths",
        "Expected",
        "A/E lives",
        "A/E amounts",
        "Value released",
        "Expected release",
    ]
    yield Table("Deaths against those that the approved basis expected", columns, rows)


def segment_bridge(record: Record) -> Iterator[Table]:
    if "segment_bridge" in record.names:
        steps = _by_segment(record.frame("segment_bridge"), "step", "change")
        if len(steps := steps[steps.any(axis=1)]):
            yield _money_tables("The same steps", "Step", steps, steps.abs().max(axis=None))[-1]


def _all_tables(record: Record) -> list[Table]:
    parts = (segment_table, roll_forward_tables, stress_tables, overlay_tables)
    return [table for part in parts for table in part(record)]


def year_end_tables(record: Record) -> list[Table]:
    """Give the tables that a summary has room for."""
    return [table for table in _all_tables(record) if not table.folded]


def year_end_blocks(record: Record) -> Iterator[Block]:
    """Give every table, each with its note below it."""
    for table in _all_tables(record):
        yield table
        yield from [Text(table.note, style="aside")] if table.note else []
