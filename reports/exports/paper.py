"""The committee's paper: a run against the approved one, as a short Word document to edit."""

from collections.abc import Iterator
from dataclasses import replace

from qxflow.reports.analyses.change import moves
from qxflow.reports.analyses.side_by_side import assumptions_table, life_tables
from qxflow.reports.common import subtitle
from qxflow.reports.decisions import DECISION_WORDS, decisions_table
from qxflow.reports.document import VERDICTS, Block, Bullets, Section, Table, Text, money
from qxflow.reports.exports.word import as_word
from qxflow.reports.headline import headline, headline_table
from qxflow.reports.portfolio import year_end
from qxflow.reports.portfolio.basis import interest_in_words, valuation_day
from qxflow.reports.portfolio.liabilities import change_in_words, liability_bridge
from qxflow.reports.verdict import opening
from qxflow.store.history import Summary
from qxflow.store.manifest import synthetic_label
from qxflow.store.record import Record, StoredRun
from qxflow.store.runs import Store

_MOST_WARNINGS = 6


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
            [
                assumptions_table(runs),
                *(life_tables(runs) if "basis" in run.names else [headline_table(run, headline(run))]),
                *_shown(year_end.overlay_tables(run)),
            ],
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
    yield Text(DECISION_WORDS[summary["decision"]])
    if (decisions := decisions_table(summary)).rows:
        yield decisions
