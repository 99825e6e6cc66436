"""Share a change out over the states that lie between its two ends."""

SAME = 1e-9


def split_change(start: float, end: float, states: list[tuple[str, float | None]]) -> list[tuple[str, float]]:
    """The first and last states are the two runs recomputed. The changes sum to end - start."""

    def snapped(value: float) -> float:
        """Rounding alone is no change."""
        return next((stored for stored in (end, start) if abs(value - stored) < SAME), value)

    first, last = (
        stored if value is None else snapped(value)
        for stored, (_, value) in ((start, states[0]), (end, states[-1]))
    )
    steps, pending, previous = [], [], first
    for label, value in [*states[1:-1], (states[-1][0], last)]:
        pending.append(label)
        if value is not None:
            steps.append((" + ".join(pending), snapped(value) - previous))
            previous, pending = snapped(value), []
    software = (first - start) + (end - last)
    return steps + ([("software", software)] if abs(software) >= SAME else [])
