"""What the words of a portfolio's files mean."""

import tomllib
from collections.abc import Callable
from importlib import resources

from qxflow.sources import labels

WORDS = tomllib.loads(resources.files(__package__).joinpath("vocabulary.toml").read_text("utf-8"))


def meaning_in(section: str) -> Callable[[str], str | None]:
    meanings = {labels.fold(word): meaning for meaning, words in WORDS[section].items() for word in words}
    return lambda text: meanings.get(labels.fold(text))


_portfolio_role = meaning_in("roles")


def role_of(name: str) -> str | None:
    return _portfolio_role(name) or labels.role_of(name)
