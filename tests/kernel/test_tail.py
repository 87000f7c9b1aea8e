"""The largest squared residuals of a block, which are found without sorting it."""

import numpy as np
import pytest

from mcdsl._kernel.accumulators.moments import TAIL_SIZE, Columns, measure


@pytest.mark.parametrize("units", [1, 100, 2047, 2048, 10_001])
def test_the_tail_is_that_of_a_full_sort(units):
    z, place = np.random.default_rng(1).standard_normal(units), np.arange(units)
    rows = np.array([z, np.maximum(z, 0), z > 0, z > 3, 0 * z, place**2, z * (place % 512 == 7)])
    squares = np.square(rows - rows.mean(axis=1, keepdims=True))
    columns = Columns(len(rows), slice(len(rows), len(rows)), slice(0, len(rows)), len(rows))
    moments = measure(rows, np.array([units]), columns, keep_tail=True)
    assert np.array_equal(moments.largest, np.sort(squares)[:, -TAIL_SIZE:])
