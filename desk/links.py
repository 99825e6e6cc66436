"""The desk's addresses, and long lists in pages."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar
from urllib.parse import quote, urlencode

from qxflow.reports.document import Link

Item = TypeVar("Item")


def run_address(run_id: str, *parts: str) -> str:
    return "/".join(["/runs", quote(run_id, safe=""), *map(quote, parts)])


def run_link(run_id: str) -> Link:
    return Link(run_id, run_address(run_id))


def address(path: str, **query: object) -> str:
    return f"{path}?{urlencode({name: value for name, value in query.items() if value})}".removesuffix("?")


def study_link(name: str, synthetic: bool = False) -> Link:
    return Link(name + " (synthetic data)" * synthetic, address("/study", name=name))


@dataclass(frozen=True)
class Paged(Generic[Item]):
    """One page of a list, where it stands in words, and links to its neighbours."""

    items: Sequence[Item]
    place: str
    links: list[Link]


def paged(items: Sequence[Item], size: int, path: str, query: Mapping[str, str]) -> Paged[Item]:
    """Cut out the page that the query names, or the nearest that there is."""
    last, asked = max((len(items) - 1) // size + 1, 1), query.get("page", "")
    number = min(max(int(asked), 1), last) if asked.isdecimal() and len(asked) < 10 else 1
    near = {"First": 1, "Previous": number - 1, "Next": number + 1, "Last": last}
    links = [
        Link(text, f"{path}?{urlencode({**query, 'page': other})}")
        for text, other in near.items()
        if 1 <= other <= last and other != number
    ]
    shown = items[(number - 1) * size : number * size]
    first = (number - 1) * size + 1
    return Paged(shown, f"{first:,} to {first + len(shown) - 1:,} of {len(items):,}" if links else "", links)
