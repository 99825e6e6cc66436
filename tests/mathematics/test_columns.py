import numpy as np
from hypothesis import example, given
from hypothesis import strategies as st

from qxflow.models.columns import distinct_rows

CELLS = st.sampled_from([0, 1, 0.5, -3, 999_999, 1e15])


@given(st.lists(st.tuples(*[CELLS] * 5), max_size=40))
@example([(999_990,) * 3 + (1, 0), (0,) * 5, (999_990, 0, 999_990, 0, 0)] * 9)  # keys near the end of 64 bits
@example([])
def test_distinct_rows_are_numpys(rows):
    cells = np.array(rows, dtype=float).reshape(-1, 5)
    _, first, numbers = np.unique(cells, axis=0, return_index=True, return_inverse=True)
    assert [found.tolist() for found in distinct_rows(list(cells.T))] == [first.tolist(), numbers.tolist()]
