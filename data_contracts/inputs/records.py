"""What records of single lives must satisfy. No rule sees a name, an id or a date."""

from dataclasses import replace

import numpy as np

from qxflow._errors import listing
from qxflow.data_contracts.expectations import Between, Never, Rule
from qxflow.data_contracts.inputs.findings import Finding
from qxflow.data_contracts.inputs.rules import Measures, judge
from qxflow.models.arrays import Ints

_OLDEST = 122
_CORRECT = "Correct them."
RECORD_ERRORS = (
    Rule(
        "dates_in_order",
        "length",
        Between(0, 1e9),
        "No record ends before it starts.",
        f"end before they start. {_CORRECT}",
    ),
    Rule(
        "born_before_entry",
        "entry_age",
        Between(0, 1e9),
        "Every life is born before it enters.",
        f"enter before they are born. {_CORRECT}",
    ),
    Rule(
        "possible_ages",
        "exit_age",
        Between(-1e9, _OLDEST),
        f"No life is older than {_OLDEST}.",
        f"have an impossible age, above {_OLDEST}. Check the birth date, and for an unreported death.",
    ),
    Rule(
        "deaths_dated",
        "undated",
        Never(),
        "Every death has a date.",
        "are deaths or other exits without a date. Fill it in.",
    ),
)
RECORD_DOUBTS = (
    Rule(
        "unusual_ages",
        "unusual",
        Never(),
        "No life enters at an age far from the others'.",
        "enter at an age far from all the others'. Check them; they were kept.",
    ),
    Rule(
        "overlapping_spells",
        "overlapping",
        Never(),
        "No id has overlapping spells.",
        (
            "overlap an earlier spell of the same id, so that life counts more than once. Merge them, "
            "unless they are separate policies; they were kept."
        ),
    ),
    Rule(
        "repeated_lives",
        "repeated",
        Never(),
        "No record repeats another.",
        (
            "repeat an earlier record in all but its id. If they are the same lives, intervals are too "
            'narrow: experience.repeats = "drop" leaves them out.'
        ),
    ),
)


def check_records(name: str, measures: Measures, lines: Ints) -> list[Finding]:
    """Give the findings on the measures of some records, and raise for the errors."""

    def describe(rule: Rule, rows: Ints) -> str:
        return (
            f"{name}: {len(rows):,} records (line {listing(np.unique(lines[rows]).tolist())}) {rule.failure}"
        )

    doubts = [replace(rule, severity="warning") for rule in RECORD_DOUBTS]
    return judge([*RECORD_ERRORS, *doubts], measures, describe, personal=True)
