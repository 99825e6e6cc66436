"""The study: everything that decides a run's numbers."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

from pydantic import ValidationError, ValidatorFunctionWrapHandler, model_validator

from qxflow._errors import StudyError, suggest
from qxflow.data_contracts.study import settings_of
from qxflow.data_contracts.study.file import load_study_file
from qxflow.data_contracts.study.messages import explain, study_keys
from qxflow.data_contracts.study.rules import problems_of
from qxflow.data_contracts.study.sections import Sections
from qxflow.planning.model_keys import model_problems


class Study(Sections):
    """A checked, immutable study. Make one with `Study.from_toml` or `Study.model_validate`.

    Args:
        name: Runs with one name are compared with each other.
        data: The sources, and the window of years and ages. This and the others are the file's sections.
        nowcast: Weekly deaths, which add the years that the annual data lack.
        model: The model and its estimator.
        dynamics: The time-series processes.
        projection: The horizon, jump-off, bands and assumptions.
        outputs: The ages, years and probabilities of the results.
        review: Thresholds, a challenger and signers.
        backtest: The folds of a backtest.
        basis: A portfolio's tables and scale.
        experience: A portfolio's own deaths.
        valuation: The members to value.

    Raises:
        StudyError: If a key is unknown, does not apply, or has a wrong value.

    Example:
        >>> qxflow.Study.model_validate({"name": "nl", "data": {"sources": ["hmd"]}}).projection.paths
        10000
    """

    @model_validator(mode="wrap")
    @classmethod
    def _in_plain_words(cls, value: Any, handler: ValidatorFunctionWrapHandler) -> Self:
        try:
            study: Self = handler(value)
        except ValidationError as error:
            raise StudyError(explain(error, cls)) from None
        if problems := [*model_problems(study), *problems_of(study)]:
            raise StudyError("\n".join(problems))
        return study

    @classmethod
    def from_toml(cls, path: str | Path) -> Self:
        """Read a study file. Paths in it are relative to the file.

        Args:
            path: The TOML file.

        Example:
            >>> qxflow.Study.from_toml("study.toml").projection.horizon
            10
        """
        settings = load_study_file(Path(path))
        try:
            return cls.model_validate(settings)
        except StudyError as error:
            raise StudyError(f"{path}: {error}") from None


def changed(study: Sections, changes: Mapping[str, Any]) -> Study:
    """Give the study with dotted keys set to new values, or unset by None."""
    settings = settings_of(study)
    for key, value in changes.items():
        *sections, name = key.split(".")
        if value is None and key in study_keys(Study) and key.partition(".")[0] not in settings:
            continue
        table = settings
        for section in sections:
            if table is settings and section not in Study.model_fields:
                raise StudyError(
                    f"{key}: there is no section {section!r}. {suggest(section, Study.model_fields)}"
                )
            if not isinstance(table.get(section), dict):
                table[section] = {}
            table = table[section]
        if value is None and (name in table or len(sections) != 1 or key == "projection.uncertainty"):
            table.pop(name, None)
        else:
            table[name] = value  # an unknown key is refused even when it is being unset
    return Study.model_validate(settings)


def with_lookback(study: Study, lookback: int | None, over: str = "data") -> Study:
    """Give the study with a lookback over its data or its dynamics, if there is one."""
    if over not in ("data", "dynamics"):
        raise StudyError(f"A lookback is over data or dynamics, not {over!r}.")
    return study if lookback is None else changed(study, {f"{over}.lookback": lookback})
