"""The edges of a flow run's graph: a task follows the tasks that made its arguments.

Prefect would find them by walking every array and table in an argument, which takes longer than most tasks.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from uuid import UUID

from prefect.client.schemas.objects import State, StateDetails
from prefect.states import Completed


@dataclass
class Lineage:
    """Which task run made each value, and which task runs each descends from."""

    # By the value's id. The value is held too, so that no other can take that id.
    _makers: dict[int, tuple[UUID, object]] = field(default_factory=dict)
    _ancestors: dict[UUID, set[UUID]] = field(default_factory=dict)

    def record(self, task_run: UUID, parents: set[UUID], result: object) -> None:
        """Note a task run as the maker of its result, and of the items if that is a list or a tuple."""
        self._ancestors[task_run] = parents.union(*(self._ancestors[parent] for parent in parents))
        for made in (result, *(result if isinstance(result, list | tuple) else ())):
            if made is not None:
                self._makers[id(made)] = task_run, made

    def parents_of(self, *arguments: object) -> set[UUID]:
        """Find the task runs that made the arguments, less any that another of them descends from."""
        makers = set(self._makers_in(arguments))
        return makers.difference(*(self._ancestors[maker] for maker in makers))

    def _makers_in(self, argument: object) -> Iterator[UUID]:
        if id(argument) in self._makers:
            yield self._makers[id(argument)][0]
        elif isinstance(argument, list | tuple | dict):
            for item in argument.values() if isinstance(argument, dict) else argument:
                yield from self._makers_in(item)


def completed(task_runs: set[UUID]) -> list[State]:
    """Make states for `wait_for`. The real ones would carry their results to a Dask worker a second time."""
    return [Completed(data=True, state_details=StateDetails(task_run_id=task_run)) for task_run in task_runs]
