"""A run in a few tables, for the terminal and for Prefect."""

import re
from dataclasses import replace
from html import escape

from qxflow.reports.analyses.backtest import conclusions, league_tables, stability_tables
from qxflow.reports.analyses.lookbacks import liabilities_table, sweep_table
from qxflow.reports.analyses.monitor import monitor_tables
from qxflow.reports.common import subtitle
from qxflow.reports.document import VERDICTS, Table
from qxflow.reports.headline import headline, headline_table
from qxflow.reports.portfolio.basis import basis_table
from qxflow.reports.portfolio.experience import experience_table
from qxflow.reports.portfolio.liabilities import summary_table
from qxflow.reports.projection.average import weight_tables
from qxflow.reports.projection.challenger import challenger_tables
from qxflow.reports.verdict import opening
from qxflow.store.manifest import has_national_data, synthetic_label
from qxflow.store.record import Record, StoredRun


def summary_tables(record: Record) -> list[Table]:
    if record.manifest["kind"] == "sweep":
        from qxflow.reports.analyses.variations import variation_tables  # which imports all the mathematics

        return (
            variation_tables(record)
            if "vary" in record.manifest
            else [table for table in (liabilities_table(record), sweep_table(record)) if table.rows]
        )
    if record.manifest["kind"] == "monitor":
        return monitor_tables(record)
    if record.manifest["kind"] == "backtest":
        *leagues, last = league_tables(record)
        return [*leagues, replace(last, note=" ".join(conclusions(record))), *stability_tables(record)]
    return [
        *summary_table(record),
        *basis_table(record),
        *experience_table(record),
        *([headline_table(record, headline(record))] if has_national_data(record.manifest) else []),
        *weight_tables(record),
        *challenger_tables(record),
    ]


def verdict_table(record: Record) -> Table:
    """Give each population and sex its worst outcome, and the checks that did not pass."""
    rows = []
    for (population, sex), checks in (
        record.frame("verdict").fillna({"sex": "both"}).groupby(["population", "sex"], sort=False)
    ):
        worst = max(checks.outcome, key=list(VERDICTS).index)
        doubts = checks.check[checks.outcome != "pass"].str.replace("_", " ").unique()
        rows.append([population, sex, worst, str(len(checks)), ", ".join(doubts)])
    return Table("Verdict", ["Population", "Sex", "Outcome", "Checks", "Not passed"], rows, labels=3)


def checks_table(record: Record) -> Table:
    """Give each check on the data its outcome, and its first message."""
    checks, rows = record.frame("checks"), []
    for check, findings in checks[checks.severity != "info"].groupby("check", sort=False):
        failed = findings[~findings.passed]
        message = (failed if len(failed) else findings).message.iloc[0]
        rows.append([check.replace("_", " "), "warn" if len(failed) else "pass", message])
    return Table("Data checks", ["Check", "Outcome", "Message"], rows, labels=3)


def inert(text: str) -> str:
    """Give a user's text with nothing left that Markdown would act on."""
    # An underscore inside a word is harmless, and some of Prefect's tables would show its backslash.
    marks = r"[\\`*\[\]|#!~]|(?<![^\W_])_|_(?![^\W_])"
    return re.sub(marks, r"\\\g<0>", " ".join(text.split())).replace("&", "&amp;").replace("<", "&lt;")


def as_markdown(run: StoredRun) -> str:
    manifest = run.manifest
    lines = [f"# {inert(manifest['name'])}{synthetic_label(manifest)}", ""]
    lines += [f"**{text}**\n" for text in opening(manifest)]
    compared = (
        f", compared with the approved run {manifest['compared_with']}"
        if manifest.get("compared_with")
        else ""
    )
    lines += [
        f"Run {run.id} is "
        f"{manifest['status']}{compared}.{' **It needs review.**' if manifest.get('review') else ''}",
        "",
    ]
    for table in summary_tables(run):
        rows = [
            map(inert, table.columns),
            ["---"] * len(table.columns),
            *(map(inert, row) for row in table.rows),
        ]
        lines += [f"**{inert(table.heading)}**", "", *(f"| {' | '.join(row)} |" for row in rows), ""]
        lines += [inert(table.note), ""] if table.note else []
    lines += [f"- {inert(warning)}" for warning in manifest["warnings"]]
    return "\n".join([*lines, "", f"Report: {inert(run.where('report.html'))}"])


def notebook_html(record: Record, tables: list[Table]) -> str:
    """Show some tables of a record under its name, with its warnings."""
    manifest = record.manifest
    parts = [
        *(f"<p><b>{text}</b></p>" for text in opening(manifest)),
        f"<p><b>{escape(manifest['name'])}</b>{synthetic_label(manifest)}: {escape(subtitle(manifest))}</p>",
    ]
    for table in tables:
        rows = [("th", table.columns), *(("td", row) for row in table.rows)]
        cells = "".join(
            f"<tr>{''.join(f'<{tag}>{escape(cell)}</{tag}>' for cell in row)}</tr>" for tag, row in rows
        )
        parts.append(f"<table><caption>{escape(table.heading)}</caption>{cells}</table>")
        parts += [f"<p>{escape(table.note)}</p>"] if table.note else []
    parts.append(f"<ul>{''.join(f'<li>{escape(warning)}</li>' for warning in manifest['warnings'])}</ul>")
    return "".join([*parts, f"<p>Tables: {', '.join(record.names)}</p>"])
