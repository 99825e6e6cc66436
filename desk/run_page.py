"""One run, as a reviewer sees it, and two side by side."""

from collections.abc import Iterator

from qxflow.desk.links import address, run_address, run_link, study_link
from qxflow.reports.analyses.change import life_moves
from qxflow.reports.analyses.side_by_side import assumptions_table, differing_keys, figures_table, life_tables
from qxflow.reports.decisions import DECISION_WORDS, decisions_table, minute_of
from qxflow.reports.document import Block, Bullets, Link, Section, Table, Text, measure_title
from qxflow.reports.headline import by_age
from qxflow.reports.portfolio.experience import unlisted_failures
from qxflow.reports.portfolio.liabilities import change_in_words, liability_card
from qxflow.reports.summary import summary_tables
from qxflow.reports.verdict import attention, verdict_card
from qxflow.store.history import Period, Summary
from qxflow.store.manifest import run_files
from qxflow.store.record import StoredRun


def run_cards(run: StoredRun, in_force: Period | None) -> list[Section]:
    """Give what a decision rests on: the verdict, the change, and what needs attention."""
    report = Bullets([Link("Open the full report", run_address(run.id, "report"))])
    if run.manifest["kind"] != "projection":
        return [Section(f"This run is a {run.manifest['kind']}", [report], "wide"), attention(run.manifest)]
    verdict = verdict_card(run)
    return [
        Section(verdict.title, [*verdict.blocks, report], verdict.style),
        *liability_card(run, with_change=False),
        Section("What changed since the approved run", list(_change(run, in_force)), "wide"),
        attention(run.manifest, unlisted_failures(run)),
    ]


def _change(run: StoredRun, in_force: Period | None) -> Iterator[Block]:
    compared = run.manifest.get("compared_with")
    if not (compared and "changes" in run.names):
        yield Text("This run was not compared with an approved one.")
    else:
        if not in_force or in_force.run_id not in (compared, run.id):
            yield Text(f"This is the change from {compared}, which is not in force now.", style="problem")
        yield from (Text(words, style="lead") for words in [change_in_words(run)] if words)
        changes = by_age(run, "changes")
        lives = changes[(changes.measure == "cohort_life_expectancy") & (changes.age == changes.age.max())]
        reasons = {(population, sex): why for population, sex, _, _, why in life_moves(run)}
        rows = [
            [
                row.population,
                row.sex,
                reasons.get((row.population, row.sex), ""),
                f"{row.before:.2f}",
                f"{row.after:.2f}",
                f"{row.change:+z.2f}",
            ]
            for row in lives.itertuples()
        ]
        if rows:
            caption = (
                f"{measure_title('cohort_life_expectancy', int(lives.age.max()))} in "
                f"{lives.year.max():.0f}, in years"
            )
            yield Table(
                caption, ["Population", "Sex", "Largest causes", "Before", "After", "Change"], rows, 3
            )
    others = {"the run that it was compared with": compared}
    if in_force and in_force.run_id not in (compared, run.id):
        others["the run now in force"] = in_force.run_id
    yield Bullets(
        [
            Link(f"Set it beside {what}, {other}", address("/compare", a=other, b=run.id))
            for what, other in others.items()
            if other
        ]
    )


def run_sections(run: StoredRun, summary: Summary) -> list[Section]:
    tables: list[Block] = []
    for table in summary_tables(run):
        tables += [table, Text(table.note, style="aside")] if table.note else [table]
    members = [
        Link(f"{label}: {member}", run_address(member))
        for label, member in run.manifest.get("members", {}).items()
    ]
    offered = {"pack.zip": "The auditor's pack, with the inputs and the ledger"}
    if run.manifest["kind"] == "projection":
        offered = {
            "paper.docx": "The committee's paper, for Word",
            "tables.zip": "The tables as Excel, CSV and XTbML",
        } | offered
    stored = [
        [Link(name, run_address(run.id, "files", name))]
        for name in ("manifest.json", *run_files(run.manifest))
    ]
    downloads: list[Block] = [
        Bullets([Link(text, run_address(run.id, name)) for name, text in offered.items()]),
        Table("Every stored file", ["File"], stored, folded=True),
    ]
    return [
        Section("Figures", [*tables, Bullets(members)]),
        Section("Downloads", downloads),
        record_section(summary),
    ]


def record_section(summary: Summary) -> Section:
    facts = [
        ["Study", study_link(summary.get("name", ""))],
        ["Status", summary["status"]],
        ["Started (UTC)", f"{minute_of(summary.get('started', ''))} by {summary.get('user', '')}"],
    ]
    facts += [
        [label, summary[key]]
        for key, label in (("key", "The maker's key"), ("error", "Cause"))
        if summary.get(key)
    ]
    links = (
        ("same_as", "Nothing had changed since"),
        ("parent", "A member of the sweep"),
        ("rerun_of", "A rerun of"),
    )
    facts += [[label, run_link(summary[key])] for key, label in links if summary.get(key)]
    return Section("Record", [Table("", ["Item", "Value"], facts, 2)])


def decision_blocks(summary: Summary) -> list[Block]:
    return [Text(DECISION_WORDS[summary["decision"]], style="lead"), decisions_table(summary)]


def side_by_side(first: StoredRun, second: StoredRun) -> list[Section]:
    runs = {"A": first, "B": second}
    about = [
        [
            title,
            run_link(run.id),
            study_link(run.manifest["name"], run.manifest["synthetic"]),
            run.manifest.get("verdict", "none"),
        ]
        for title, run in runs.items()
    ]
    figures = figures_table(runs)
    steps = Bullets(
        [Link("Explain the change from A to B, step by step", address("/diff", a=first.id, b=second.id))]
    )
    return [
        Section("The runs", [Table("", ["", "Run", "Study", "Verdict"], about, 4), steps]),
        Section("Figures", [figures, Text(figures.note, style="aside"), *life_tables(runs)]),
        Section("Assumptions", [assumptions_table(runs), differing_keys(runs)]),
    ]
