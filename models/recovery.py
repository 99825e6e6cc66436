"""The weights by which the years of a shock, and the first year after it, count by degrees."""

from collections.abc import Sequence

_YEARLY_RISE, _MOST_IN_A_SHOCK = 0.1, 0.5
# Once so many ordinary years follow a shock, its own are no longer needed, and fade in so many more.
_ORDINARY_YEARS, _FADING_YEARS = 2, 5


def gradual_weight(year: int, shocks: Sequence[tuple[int, int]], last_year: int) -> float:
    """Give a year's weight when the data end in `last_year`. Nothing after that year is looked at.

    The longer an excess lasts, the likelier it is to stay, so each further year of a shock counts for more.
    """
    in_shock = {past for first, last in shocks for past in range(first, min(last, last_year) + 1)}
    if year not in in_shock and year - 1 not in in_shock:
        return 1.0
    start = end = year if year in in_shock else year - 1
    while start - 1 in in_shock:
        start -= 1
    while end + 1 in in_shock:
        end += 1
    weight = min(_YEARLY_RISE * (min(year, end) - start + 1), _MOST_IN_A_SHOCK)
    left = min(max(1 - (last_year - end - _ORDINARY_YEARS) / _FADING_YEARS, 0), 1)
    return round(weight * left if year in in_shock else 1 - left * (1 - weight) / 2, 6)
