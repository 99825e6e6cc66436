"""Find a model's family."""

from dataclasses import replace
from typing import TypeVar

from qxflow.data_contracts.study.sections import Sections
from qxflow.families.base import Family
from qxflow.models.catalogue import LEE_CARTER, find_model, known_models
from qxflow.models.declaration import Model

Registered = TypeVar("Registered", bound=type[Family])
FAMILIES: list[type[Family]] = []


def register(family: Registered) -> Registered:
    """Let models belong to this family."""
    FAMILIES.append(family)
    return family


def family_of(model: Model | str, estimator: str | None = None) -> Family:
    """Give a model, or the model of that name, with all that its family knows."""
    model = find_model(model) if isinstance(model, str) else model
    return next(family for family in reversed(FAMILIES) if family.suits(model, estimator))(model, estimator)


def family_in_record(name: str, estimator: str | None = None) -> Family:
    """Give the family of a stored run's model, though its user's declaration may no longer be at hand."""
    return family_of(known_models().get(name) or replace(LEE_CARTER, name=name), estimator)


def keys_passed_on(study: Sections) -> list[str]:
    """List the keys that the study holds for another model than its own, such as its challenger."""
    return [key for family in FAMILIES if family.is_called_on(study) for key in family.portable_keys]


def idle_keys(name: str | None) -> list[str]:
    """List the keys that a study may hold for other models, and that mean nothing to the one of this name."""
    taken = family_in_record(name).portable_keys if name else ()
    return [key for family in FAMILIES for key in family.portable_keys if key not in taken]
