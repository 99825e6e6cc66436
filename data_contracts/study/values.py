"""The kinds of value that study keys take."""

import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ModelWrapValidatorHandler,
    model_validator,
)

from qxflow._errors import StudyError
from qxflow.data_contracts import limits
from qxflow.data_contracts.frames import HeldFrame, held_frame, hold, is_frame
from qxflow.data_contracts.places import bucket_url
from qxflow.models.catalogue import find_model
from qxflow.models.process import parse_process

T = TypeVar("T")
_QUERY = "SQL query on "


def _no_flag(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("must be a number, not true or false")
    return value


def _as_list(value: Any) -> Any:
    return [value] if isinstance(value, str | int | Path | Mapping) or is_frame(value) else value


def _as_text(value: Any) -> Any:
    return str(value) if isinstance(value, Path | int) and not isinstance(value, bool) else value


def folded(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def _distinct(values: tuple[T, ...]) -> tuple[T, ...]:
    if repeated := [value for place, value in enumerate(values) if value in values[:place]]:
        raise ValueError(f"names {repeated[0]!r} twice")
    return values


def _as_range(value: Any) -> Any:
    if isinstance(value, list | tuple) and len(value) != 2:
        raise ValueError("must be [first, last]")
    return (value, value) if isinstance(value, int) else value


def as_ranges(value: Any) -> Any:
    """Two years are a range. Any other number of them can only be single years."""
    if isinstance(value, list | tuple) and not (len(value) == 2 and all(isinstance(v, int) for v in value)):
        return [_as_range(one) for one in value]
    return value


def _ordered(pair: tuple[int, int]) -> tuple[int, int]:
    if pair[0] > pair[1]:
        raise ValueError(f"must be [first, last], but {pair[0]} is after {pair[1]}")
    return pair


def checked_by(check: Callable[[str], str]) -> AfterValidator:
    def validate(text: str) -> str:
        try:
            return check(text)
        except StudyError as error:
            raise ValueError(str(error)) from None

    return AfterValidator(validate)


def curve_name(name: str) -> str:
    from qxflow.models.curves.laws import find_law

    find_law(name)
    return name


def block_name(name: str) -> str:
    """The value is not repeated: it may be a webhook's address, which is a secret."""
    if not re.fullmatch(r"[a-z0-9-]+/[a-z0-9-]+", name):
        raise ValueError('must name a Prefect block by its type and name, such as "slack-webhook/team"')
    return name


Whole = Annotated[int, BeforeValidator(_no_flag)]
Count = Annotated[Whole, Field(ge=1)]
Number = Annotated[float, BeforeValidator(_no_flag), Field(allow_inf_nan=False)]
Text = Annotated[str, BeforeValidator(_as_text), Field(min_length=1)]
Age = Annotated[Whole, Field(ge=0, le=limits.OLDEST_AGE)]
Year = Annotated[Whole, Field(ge=0, le=9999)]
Ages = Annotated[tuple[Age, Age], BeforeValidator(_as_range), AfterValidator(_ordered)]
Years = Annotated[tuple[Year, Year], BeforeValidator(_as_range), AfterValidator(_ordered)]
Many = Annotated[tuple[T, ...], BeforeValidator(_as_list), AfterValidator(_distinct)]
Some = Annotated[Many[T], Field(min_length=1)]
Sex = Annotated[Literal["male", "female", "total"], BeforeValidator(folded)]
Estimator = Literal["ml", "least_squares", "bayesian", "direct", "indirect", "closed_form"]
ProcessName = Annotated[str, checked_by(lambda text: str(parse_process(text)))]
ModelName = Annotated[str, checked_by(lambda text: find_model(text).name)]


# What a cell says. A study may write a code as a number.
Label = Annotated[str, BeforeValidator(lambda value: str(value) if type(value) in (int, float) else value)]


def _as_several(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


# By column, the values that a row must have one of.
Where = dict[Label, Annotated[Some[Label], BeforeValidator(_as_several)]]
Position = Annotated[int, Field(strict=True, ge=1)]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, hide_input_in_errors=True)


def _variable_name(name: str) -> str:
    """The value is not repeated: it may be the database's URL, with its password."""
    if not re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", name):
        raise ValueError('must name the environment variable that holds the URL, such as "POLICY_DB"')
    return name


class Located(Section):
    """Where an input is: at a path or a bucket's URL, or in a query or DataFrame, which `path` then names."""

    path: Annotated[Text, checked_by(lambda path: bucket_url(path, "it") or path)]
    sql: Text | None = None
    connection: Annotated[str, AfterValidator(_variable_name)] | None = None
    _frame: HeldFrame | None = None

    @model_validator(mode="wrap")
    @classmethod
    def _with_frame(cls, value: Any, handler: ModelWrapValidatorHandler[Self]) -> Self:
        value = {"path": value} if is_frame(value) else value
        if isinstance(value, Mapping) and is_frame(value.get("path")):
            copy = hold(value["path"])
            value = {**value, "path": copy.label}
        located = handler(cls._with_path(value))
        located._frame = held_frame(located.path)
        return located

    @classmethod
    def _with_path(cls, value: Any) -> Any:
        if isinstance(value, str | Path):
            return {"path": value}
        if not (isinstance(value, Mapping) and (value.get("sql") or value.get("connection"))):
            return value
        if not (value.get("sql") and value.get("connection")):
            raise ValueError(
                'a query needs both keys, as in { sql = "select ...", connection = "POLICY_DB" }'
            )
        if not str(value.get("path") or _QUERY).startswith(_QUERY):
            raise ValueError("has both a path and a query. Keep one")
        return {**value, "path": f"{_QUERY}{value['connection']}"}
