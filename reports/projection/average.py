"""The members of an average."""

from collections.abc import Iterator

from qxflow.reports.document import Table, measure_title, model_title, number
from qxflow.store.record import Record

_RULES = {"equal": "equal weights", "stacking": "weights by stacking"}


def weight_tables(record: Record) -> Iterator[Table]:
    if "weights" not in record.names:
        return
    frame, rule = record.frame("weights"), record.manifest["study"]["model"]["weights"]
    sexes, age = list(frame.sex.unique()), frame.age.max()
    rows = [
        [
            population,
            model_title(model),
            "left out" if of_model.left_out.notna().any() else f"{of_model.weight.iloc[0]:.1%}",
            *map(number, of_model.cohort_life_expectancy if age == age else ()),
        ]
        for (population, model), of_model in frame.groupby(["population", "model"], sort=False)
    ]
    titles = (
        [f"{measure_title('cohort_life_expectancy', int(age))}, {sex}" for sex in sexes] if age == age else []
    )
    yield Table(
        f"The members of the average, with {_RULES.get(str(rule), 'the given weights')}",
        ["Population", "Model", "Weight", *titles],
        rows,
        2,
    )
