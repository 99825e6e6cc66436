"""The verdict and the warnings of a run, for every place that shows them."""

from collections.abc import Sequence

from qxflow.data_contracts.outputs.verdict import FAILS, REMEDIES
from qxflow.models.remarks import Remark, alike, sentences
from qxflow.reports.document import VERDICTS, Block, Section, Table, Text, Warnings, number
from qxflow.store.manifest import Manifest, fails_verdict, has_national_data
from qxflow.store.record import Record

Sentence = tuple[str, list[str]]
DO_NOT_USE = "This projection FAILS the verdict. Do not use its figures."


def _remarks(manifest: Manifest) -> dict[Remark, str | None]:
    """Each warning with its population. An early run kept only the joined sentences."""
    if "attention" not in manifest:
        return dict.fromkeys(map(Remark, manifest["warnings"]))
    return {
        Remark(entry["text"], entry["subject"], detail=entry["detail"]): entry["population"]
        for entry in manifest["attention"]
    }


def _sentences(manifest: Manifest, of_failure: bool) -> list[Sentence]:
    owners = _remarks(manifest)
    groups = alike(remark for remark in owners if remark.text.startswith((FAILS, *REMEDIES)) == of_failure)
    return [
        (sentences(group, warning=True)[0], list(dict.fromkeys(filter(None, map(owners.get, group)))))
        for group in groups
    ]


def warnings_for(manifest: Manifest, population: str) -> list[str]:
    """That population's own warnings, and those of the whole study."""
    relevant = [remark for remark, owner in _remarks(manifest).items() if owner in (None, population)]
    return sentences(relevant, warning=True)


def opening(manifest: Manifest) -> list[str]:
    """What an export says before anything else."""
    return [DO_NOT_USE] if fails_verdict(manifest) else []


def verdict_card(record: Record) -> Section:
    manifest = record.manifest
    if "verdict" not in manifest:
        return Section(
            "No verdict", [Text("The software of this run gave none. Run it again for one.")], "wide"
        )
    subject = "projection" if has_national_data(manifest) else "basis"
    title, checks = f"This {subject} {VERDICTS[manifest['verdict']]}", record.frame("verdict")
    if fails_verdict(manifest):
        lost = checks[checks.check == "projected"]
        blocks: list[Block] = [Text("Do not use its figures.", style="problem")]
        blocks += [Text(f"{row.population} {row.sex} is not projected.") for row in lost.itertuples()]
        return Section(title, [*blocks, Warnings(_sentences(manifest, of_failure=True))], "wide verdict fail")
    warned = (checks.outcome == "warn").sum()
    text = (
        "Over its first 100 years, the best estimate stays within what national populations have done since "
        "1950."
        if has_national_data(manifest)
        else "No population is projected, so only the tables' life expectancies are judged."
    )
    text += (
        f" {warned} of {len(checks)} checks gave a warning."
        if warned
        else f" All {len(checks)} checks passed."
    )
    return Section(title, [Text(text)], f"wide verdict {manifest['verdict']}")


def attention(manifest: Manifest, unlisted: Sequence[str] = ()) -> Section:
    """List the run's warnings, and any that the software which made it did not raise."""
    found: list[Sentence] = [*_sentences(manifest, of_failure=False), *((text, []) for text in unlisted)]
    if found:
        return Section(f"Needs attention ({len(found)})", [Warnings(found)], "wide attention")
    text = (
        "Nothing else."
        if manifest["warnings"]
        else "Nothing. The data passed every check, and every fit converged."
    )
    return Section("Needs attention", [Text(text)], "calm")


def verdict_section(record: Record) -> Section:
    blocks: list[Block] = []
    for population, checks in (
        record.frame("verdict").groupby("population", sort=False) if "verdict" in record.names else ()
    ):
        checks = checks.fillna({"sex": "both"}).sort_values(
            "outcome", key=lambda o: o.map({"fail": 0, "warn": 1}), kind="stable"
        )
        rows = [
            [row.outcome, row.sex, row.check.replace("_", " "), number(row.value), row.bounds]
            for row in checks.itertuples()
        ]
        caption = f"The {len(rows)} checks, each at its worst"
        columns = ["Outcome", "Sex", "Check", "Value", "Bounds"]
        blocks.append(Table(caption, columns, rows, 3, population, folded=True))
    return Section("Verdict", blocks)
