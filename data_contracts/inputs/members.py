"""What members and model points must satisfy. No rule sees a name, an id or a date."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from qxflow.data_contracts.expectations import Between, Rule, never
from qxflow.data_contracts.inputs.findings import Finding
from qxflow.data_contracts.inputs.rules import judge
from qxflow.data_contracts.limits import MOST_MULTIPLIER, MOST_RATING, OLDEST_AGE
from qxflow.models.arrays import Flags, Floats, Ints
from qxflow.models.columns import is_constant
from qxflow.models.portfolio import points as kinds

# "alive" is in force, and says no more.
STATUSES = ("alive", "retired", "active", "dead", "deferred", "withdrawn")
_SELDOM_THERE = (
    "revaluation", "married", "count", "multiplier", "age_rating", "duration", "issue_age", "premium",
)  # fmt: skip
_GONE = (
    "this member is dead or has left, and would be valued in full. Remove the row, or keep the others with "
    "the hint where."
)


def _between(role: str, low: float, high: float, example: str = "") -> Rule:
    expectation = f"Each member's {role.replace('_', ' ')} is between {low:g} and {high:g}."
    failure = f"it is not between {low:g} and {high:g}{example}. Correct it."
    return Rule(f"member_{role}", role, Between(low, high), expectation, failure)


# A measure's name starts with the role of the column that its message names.
MEMBER_RULES = (
    _between("age", 0, OLDEST_AGE),
    _between("spouse_age", 0, OLDEST_AGE),
    _between("amount", 0, 1e15),
    _between("start_age", 0, OLDEST_AGE),
    _between("term", 0, OLDEST_AGE),
    _between("guarantee", 0, 60, " years"),
    _between("reversion", 0, 1, ", where 0.6 is 60%"),
    _between("indexation", -0.2, 0.2, ", where 0.02 is 2% a year"),
    _between("revaluation", -0.2, 0.2, ", where 0.02 is 2% a year"),
    _between("married", 0, 1, ", where 0.8 is 80%"),
    _between("count", 0, 1e9),
    _between("multiplier", 0.01, MOST_MULTIPLIER, ", where 1.5 is 150% of the table"),
    _between("age_rating", -MOST_RATING, MOST_RATING, " years"),
    _between("duration", 0, OLDEST_AGE, " years"),
    _between("issue_age", 0, OLDEST_AGE),
    _between("premium", 0, 1e15),
    never(
        "product:unsaid",
        "Every sum assured has its product.",
        "a sum assured needs one, or is paid every year as a pension. Give each row a product: "
        "term_assurance, endowment or pure_endowment.",
    ),
    never("guarantee:not_annuity", "Only annuities have a guarantee.", "only an annuity has one. Remove it."),
    never(
        "reversion:not_annuity",
        "Only annuities on one life have a reversion.",
        "only an annuity on one life has one. Remove it.",
    ),
    never("term:endless_endowment", "Every endowment has an end.", "an endowment needs one. Fill it in."),
    never(
        "term:zero_annuity",
        "No annuity has a term of 0.",
        "an annuity with a term of 0 is worth nothing. If it has ended, remove the row. If 0 means for life, "
        "empty the cell, or give the hint {for_life}.",
    ),
    never(
        "start_age:beside_term",
        "No endowment has both a term and a start age.",
        "an endowment with a term takes none. Remove it.",
    ),
    never("death_date:given", "No member has a date of death.", _GONE),
    never("status:gone", "Every member is in force.", _GONE),
    never(
        "start_age:deferred",
        "Every deferred member has a start age.",
        "a deferred member needs one, or is paid at once. Fill it in.",
    ),
    never(
        "start_age:active",
        "Every active member beside retired ones has a start age.",
        "an active member beside retired or deferred ones needs one, or is paid at once. Fill it in.",
    ),
    never(
        "frequency:impossible",
        "Every annuity is paid a whole number of times a year.",
        "it is no number of payments a year, such as 12. Correct it.",
    ),
    never(
        "spouse_sex:lacking",
        "Every reversion and joint life has the spouse's sex.",
        "a reversion or a joint life needs it. Fill it in, or give a rule with valuation.spouses.",
    ),
    never(
        "spouse_age:zero",
        "No spouse is aged 0.",
        "it is 0, so a newborn was valued as the spouse. If 0 means that there is none, empty the reversion.",
        "warning",
    ),
    never(
        "term:zero_cover",
        "No assurance has a term of 0.",
        "cover with a term of 0 is worth nothing. If 0 means for life, empty the cell.",
        "warning",
    ),
    never(
        "premium:in_payment",
        "No annuity in payment has a premium.",
        "an annuity that is in payment has no premiums to come, so it was left out of the value.",
        "warning",
    ),
    never(
        "product:empty",
        "Beside assurances, every row names its product.",
        "it is empty, so the row was valued as an annuity, though others are assurances. Fill it in.",
        "warning",
    ),
)


@dataclass(frozen=True)
class StatedMembers:
    """The columns of a file of members as numbers. NaN or -1 marks an empty cell that has no default.

    `sum_assured` says that the column of amounts is called so.
    """

    age: Floats
    spouse_age: Floats
    spouse_sex: Ints
    amount: Floats
    sum_assured: bool
    product: Ints
    start_age: Floats
    term: Floats
    guarantee: Floats
    reversion: Floats
    indexation: Floats
    frequency: Floats
    status: Ints
    has_death_date: Flags
    revaluation: Floats
    married: Floats
    count: Floats
    multiplier: Floats
    age_rating: Floats
    duration: Floats
    issue_age: Floats
    premium: Floats
    has_start_date: Flags

    def has_status(self, *names: str) -> Flags:
        return np.array([status in names for status in STATUSES])[self.status]


def check_members(
    stated: StatedMembers, place: Callable[[Ints, str], str], for_life: Callable[[], str]
) -> list[Finding]:
    """Raises for the errors. `place` words some rows of a role's column; `for_life` words a hint."""
    unsaid, product = stated.product < 0, np.maximum(stated.product, kinds.ANNUITY)
    paying, termless = product <= kinds.JOINT_ANNUITY, np.isnan(stated.term)
    at_once = paying & (stated.start_age == 0)
    measures = {name: values for name, values in vars(stated).items() if isinstance(values, np.ndarray)} | {
        "product:unsaid": unsaid & stated.sum_assured,
        "guarantee:not_annuity": (stated.guarantee > 0) & ~paying,
        "reversion:not_annuity": (stated.reversion > 0) & (product != kinds.ANNUITY),
        "term:endless_endowment": termless
        & ((product == kinds.ENDOWMENT) | ((product == kinds.PURE_ENDOWMENT) & (stated.start_age == 0))),
        "term:zero_annuity": paying & (stated.term == 0),
        "start_age:beside_term": (stated.start_age > 0) & (product >= kinds.PURE_ENDOWMENT) & ~termless,
        "death_date:given": stated.has_death_date,
        "status:gone": stated.has_status("dead", "withdrawn"),
        "start_age:deferred": stated.has_status("deferred") & at_once,
        "start_age:active": stated.has_status("active")
        & at_once
        & stated.has_status("retired", "deferred").any(),
        "frequency:impossible": paying
        & (
            (stated.frequency < 1)
            | (stated.frequency > 366)
            | (stated.frequency != np.floor(stated.frequency))
        ),
        "spouse_sex:lacking": ((stated.reversion > 0) | (product == kinds.JOINT_ANNUITY))
        & (stated.spouse_sex < 0),
        "spouse_age:zero": stated.spouse_age == 0,
        "term:zero_cover": (product == kinds.TERM_ASSURANCE) & (stated.term == 0),
        "premium:in_payment": (stated.premium > 0) & at_once & ~stated.has_start_date,
        "product:empty": unsaid & (not paying.all()),
    }

    def describe(rule: Rule, rows: Ints) -> str:
        failure = rule.failure.format(for_life=for_life()) if "{" in rule.failure else rule.failure
        return f"{place(rows, rule.column.partition(':')[0])}: {failure}"

    # A column that the file lacks needs no rule, and no memory.
    lacking = {name for name in _SELDOM_THERE if is_constant(getattr(stated, name))}
    rules = [rule for rule in MEMBER_RULES if rule.column.partition(":")[0] not in lacking]
    return judge(rules, {rule.column: measures[rule.column] for rule in rules}, describe, personal=True)
