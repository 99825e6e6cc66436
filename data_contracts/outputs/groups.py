"""How a basis names its tables, in its column `group`. Any other name is that of a rating class."""

ROLES = ("", "spouse", "widow")
SEGMENT, BEFORE_START = "segment ", ", before start"


def is_main(group: str) -> bool:
    """Say whether a table is that of all members, or of a segment's once they have started."""
    return not group or (group.startswith(SEGMENT) and not group.endswith(BEFORE_START))


def is_rating_class(group: str) -> bool:
    return group not in ROLES and not group.startswith(SEGMENT)
