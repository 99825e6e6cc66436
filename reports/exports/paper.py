"""The committee's paper: a run against the approved one, as a short Word document to edit."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from qxflow.data_contracts.outputs.groups import SEGMENT, is_main
from qxflow.data_contracts.study.messages import as_toml
from qxflow.reports.analyses.change import moves
from qxflow.reports.common import subtitle
from qxflow.reports.document import VERDICTS, Block, Bullets, Section, Table, Text, model_title, money, number
from qxflow.reports.exports.word import as_word
from qxflow.reports.headline import headline, headline_table
from qxflow.reports.portfolio import year_end
from qxflow.reports.portfolio.basis import cohort_life_expectancy, interest_in_words, valuation_day
from qxflow.reports.portfolio.liabilities import change_in_words, liability_bridge
from qxflow.reports.verdict import opening
from qxflow.store.history import Summary
from qxflow.store.manifest import has_national_data, last_years, synthetic_label, valuation_time
from qxflow.store.record import Record, StoredRun
from qxflow.store.runs import Store

_RETIRING, _YOUNGER = 65, 45
_MOST_WARNINGS = 6
_DECISIONS = {
    None: "This run has not been approved.",
    "waiting": "This run waits for more approvals.",
    "in force": "This run is approved, and in force.",
    "replaced": "This run was approved, and a later one has replaced it.",
    "rejected": "This run was rejected.",
    "withdrawn": "This run's approval was withdrawn.",
}


def paper(store: Store, run: StoredRun) -> bytes:
    """Write the paper. It shows the approvals as they stand today, so it may differ from day to day."""
    manifest = run.manifest
    compared = manifest.get("compared_with")
    runs = {"Approved before": store.open(compared)} if compared and compared not in store.left_out else {}
    runs["This run"] = run
    sections = [
        Section("Summary", list(_summary(run))),
        Section(
            "Assumptions",
            [_assumptions(runs), *_life_expectancies(runs), *_shown(year_end.overlay_tables(run))],
        ),
        Section("Cost and reasons", list(_cost(run))),
        Section("Sensitivities", _shown(year_end.stress_tables(run))),
        Section("Verdict and approvals", list(_decision(run, store.summary(run.id)))),
    ]
    title = f"Mortality assumptions: {manifest['name']}{synthetic_label(manifest)}"
    return as_word(title, subtitle(manifest), [section for section in sections if section.blocks])


def _shown(tables: Iterator[Table]) -> list[Block]:
    return [table for table in tables if not table.folded]


def _summary(run: Record) -> Iterator[Block]:
    yield from (Text(text, style="problem") for text in opening(run.manifest))
    if run.manifest["synthetic"]:
        yield Text("The data are synthetic. These figures are not for real use.", style="problem")
    if "liabilities" in run.names:
        bands = run.frame("liabilities")
        value = f"{bands.members.sum():,.0f} members are {money(bands.value.sum())}, {interest_in_words(run)}"
        yield Text(f"On {valuation_day(run)}, the liabilities for {value}. {change_in_words(run)}".strip())
    if "bridge" in run.names:
        of_basis = set(run.frame("basis").population) if "basis" in run.names else None
        for block in moves(run):
            if isinstance(block, Bullets) and (of_basis is None or block.population in of_basis):
                yield Bullets([f"{block.population}: {item}." for item in block.items])
    else:
        yield Text("The study had no approved run to compare this one with.")


def _stated(run: Record) -> dict[str, str]:
    """Word each assumption that a committee decides on."""
    manifest, study = run.manifest, run.manifest["study"]
    basis, valuation = study.get("basis", {}), study.get("valuation", {})
    stated = {"Valuation date": valuation_day(run)}
    if has_national_data(manifest):
        years = f"{study['data']['years'][0]}-{max(last_years(manifest).values())}"
        provisional = ", some provisional" if manifest.get("provisional_years") else ""
        stated["National model"] = f"{model_title(study['model']['name'])}, on data of {years}{provisional}"
    if "basis" in run.names:
        table = _files(basis.get("table")) or (
            "national rates" if has_national_data(manifest) else "by segment"
        )
        table += f" of {basis['base_year']}" if "base_year" in basis else ""
        stated["Base table"] = table + (
            ", scaled to the fund's own experience" if "experience" in study else ""
        )
        trend = "the national projection" if has_national_data(manifest) else "none beyond the table's"
        stated["Improvements"] = _files(basis.get("scale")) or trend
    if long_term := basis.get("long_term") or study["projection"].get("long_term"):
        rate = long_term["rate"]
        stated["Long-term improvement"] = (
            f"by age: {as_toml(rate)}" if isinstance(rate, dict) else f"{rate:.2%} a year"
        )
    for number_of, segment in enumerate(valuation.get("segments", ()), start=1):
        where = ", ".join(
            f"{column} {' or '.join(levels)}" for column, levels in segment.get("where", {}).items()
        )
        parts = [f"{segment['multiplier']:.1%} of {_files(segment.get('table')) or 'the base table'}"]
        parts += [f"rated {segment['age_rating']:+g} years"] if segment["age_rating"] else []
        parts += [f"{_files(segment['before_start'])} before the start"] if "before_start" in segment else []
        stated[f"Segment {segment.get('name') or where or number_of}"] = ", ".join(parts)
    if valuation:
        interest = valuation.get("interest", study["outputs"]["interest"])
        stated["Discount rate"] = _files(interest) if isinstance(interest, dict) else f"{interest:.2%}"
    if inflation := valuation.get("inflation"):
        curve = inflation["curve"]
        bounds = [f"{name} {inflation[name]:.2%}" for name in ("floor", "cap") if name in inflation]
        stated["Inflation"] = ", ".join(
            [_files(curve) if isinstance(curve, dict) else f"{curve:.2%}", *bounds]
        )
    if spouses := valuation.get("spouses"):
        stated["Spouses"] = f"{spouses['married']:.0%} married, wives {spouses['younger']:g} years younger"
    if lapses := valuation.get("lapse"):
        stated["Lapses by policy year"] = ", ".join(f"{rate:.1%}" for rate in lapses)
    if overlays := basis.get("overlays"):
        stated["Overlays"] = "; ".join(f"{overlay['name']} ({overlay['share']:+.1%})" for overlay in overlays)
    return stated


def _files(stated: dict[str, Any] | None) -> str:
    """Name a file with its part, or those of each sex."""
    if not stated:
        return ""
    if not {"path", "sql"} & stated.keys():
        return " and ".join(dict.fromkeys(map(_files, stated.values())))
    name = stated.get("path", "a query").replace("\\", "/").rpartition("/")[2]
    return f"{name} ({stated['part']})" if "part" in stated else name


def _assumptions(runs: dict[str, StoredRun]) -> Table:
    stated = [_stated(run) for run in runs.values()]
    names = dict.fromkeys(name for of_run in reversed(stated) for name in of_run)
    rows = [[name, *(of_run.get(name, "none") for of_run in stated)] for name in names]
    return Table("", ["Assumption", *runs], rows, labels=1 + len(runs))


def _life_expectancies(runs: dict[str, StoredRun]) -> Iterator[Table]:
    run = runs["This run"]
    if "basis" not in run.names:
        yield headline_table(run, headline(run))
        return
    found: dict[tuple[str, str], dict[tuple[int, str], float | None]] = {}
    with_basis = {title: each for title, each in runs.items() if "basis" in each.names}
    for title, each in reversed(with_basis.items()):
        for (group, sex), rates in each.frame("basis").groupby(["group", "sex"], sort=False):
            for age in (_RETIRING, _YOUNGER) if is_main(group) else ():
                when = valuation_time(each.manifest) + _RETIRING - age
                found.setdefault((group, sex), {})[age, title] = cohort_life_expectancy(
                    rates, _RETIRING, when
                )
    columns = [(age, title) for age in (_RETIRING, _YOUNGER) for title in with_basis]
    rows = [
        [
            group.removeprefix(SEGMENT) or "base table",
            sex,
            *(number(lives.get(column), ".1f") for column in columns),
        ]
        for (group, sex), lives in found.items()
    ]
    titles = [
        f"Now {age}: {title.lower()}" if len(with_basis) > 1 else f"Now {age}" for age, title in columns
    ]
    note = "Each run counts from its own valuation date. Rating classes and select rates are not shown."
    yield Table(
        f"The fund's own life expectancy at {_RETIRING}, in years",
        ["Table", "Sex", *titles],
        rows,
        2,
        note=note,
    )


def _cost(run: Record) -> Iterator[Block]:
    if "liabilities" not in run.names:
        return
    yield from year_end.segment_table(run)
    yield from _shown(year_end.roll_forward_tables(run))
    yield from (replace(table, caption="The change, by its cause") for table in liability_bridge(run))


def _decision(run: Record, summary: Summary) -> Iterator[Block]:
    manifest = run.manifest
    verdict = (
        f"The run {VERDICTS[manifest['verdict']]}." if "verdict" in manifest else "The run has no verdict."
    )
    yield Text(f"{verdict} It was made by {manifest['user']} on {manifest['finished'][:10]}.")
    warnings = manifest["warnings"]
    more = [f"The report has {len(warnings) - _MOST_WARNINGS} more warnings."] * (
        len(warnings) > _MOST_WARNINGS
    )
    yield Bullets([*warnings[:_MOST_WARNINGS], *more])
    yield Text(_DECISIONS[summary["decision"]])
    decisions = [("approved", line) for line in summary["approvals"]] + [
        ("rejected", line) for line in summary["rejections"]
    ]
    rows = [
        [
            line["time"][:10],
            act
            + (
                ", withdrawn since"
                if "withdrawn" in line
                else ", by its maker"
                if line.get("own_run")
                else ""
            ),
            line["by"],
            "yes" if "key" in line else "no",
            "; despite the verdict: ".join(filter(None, [line.get("reason") or "–", line.get("despite")])),
        ]
        for act, line in sorted(decisions, key=lambda decision: decision[1]["sequence"])
    ]
    if rows:
        yield Table("", ["Date", "Decision", "By", "Signed", "Reason"], rows, labels=5)
