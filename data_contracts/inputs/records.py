"""What records of single lives must satisfy. No rule sees a name, an id or a date."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from qxflow._errors import DataError, listing
from qxflow.data_contracts.expectations import Rule, failures
from qxflow.data_contracts.inputs.findings import Finding
from qxflow.models.arrays import Floats, Ints

_OLDEST = 122
_CORRECT = "Correct them."
RECORD_ERRORS = (
    Rule(
        "dates_in_order",
        "length",
        (0, 1e9),
        "No record ends before it starts.",
        f"end before they start. {_CORRECT}",
    ),
    Rule(
        "born_before_entry",
        "entry_age",
        (0, 1e9),
        "Every life is born before it enters.",
        f"enter before they are born. {_CORRECT}",
    ),
    Rule(
        "possible_ages",
        "exit_age",
        (-1e9, _OLDEST),
        f"No life is older than {_OLDEST}.",
        f"have an impossible age, above {_OLDEST}. Check the birth date, and for an unreported death.",
    ),
    Rule(
        "deaths_dated",
        "undated",
        (0, 0),
        "Every death has a date.",
        "are deaths or other exits without a date. Fill it in.",
    ),
)
RECORD_DOUBTS = (
    Rule(
        "unusual_ages",
        "unusual",
        (0, 0),
        "No life enters at an age far from the others'.",
        "enter at an age far from all the others'. Check them; they were kept.",
    ),
    Rule(
        "overlapping_spells",
        "overlapping",
        (0, 0),
        "No id has overlapping spells.",
        (
            "overlap an earlier spell of the same id, so that life counts more than once. Merge them, "
            "unless they are separate policies; they were kept."
        ),
    ),
    Rule(
        "repeated_lives",
        "repeated",
        (0, 0),
        "No record repeats another.",
        (
            "repeat an earlier record in all but its id. If they are the same lives, intervals are too "
            'narrow: experience.repeats = "drop" leaves them out.'
        ),
    ),
)


def check_records(
    name: str, measures: Mapping[str, np.ndarray], lines: Ints, quickly: bool = False
) -> list[Finding]:
    """Raises for the errors. `quickly` applies the rules without loading Great Expectations."""
    rules = [rule for rule in (*RECORD_ERRORS, *RECORD_DOUBTS) if rule.column in measures]
    if quickly:
        broken = {rule: _outside(measures[rule.column], rule) for rule in rules}
    else:
        frame = pd.DataFrame({name: values.astype(float) for name, values in measures.items()})
        broken = {rule: np.array(rows, dtype=np.int64) for rule, rows in failures(frame, rules).items()}
    findings = []
    for rule, rows in broken.items():
        where = listing(np.unique(lines[rows]).tolist())
        text = (
            f"{name}: {len(rows):,} records (line {where}) {rule.failure}" if len(rows) else rule.expectation
        )
        findings.append(
            Finding(
                rule.check,
                "error" if rule in RECORD_ERRORS else "warning",
                not len(rows),
                text,
                n_cells=len(rows),
            )
        )
    if errors := [
        finding.message for finding in findings if finding.severity == "error" and not finding.passed
    ]:
        raise DataError("\n".join(errors))
    return findings


def _outside(values: Floats, rule: Rule) -> Ints:
    assert rule.bounds
    return np.flatnonzero((values < rule.bounds[0]) | (values > rule.bounds[1]))
