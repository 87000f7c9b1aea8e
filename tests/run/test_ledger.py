"""The order of merging does not depend on how blocks are grouped into tasks."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from mcdsl._kernel.accumulators.moments import Columns, measure
from mcdsl._kernel.accumulators.tally import MOMENTS, Tally
from mcdsl._run.driver import _aligned_length
from mcdsl._run.ledger import Account, Span

VALUES = np.random.default_rng(1).lognormal(size=(64, 1, 10))
COLUMNS = Columns(1, slice(1, 1), slice(0, 1), 1)
BLOCKS = [Tally({MOMENTS: measure(each.copy(), np.array([10]), COLUMNS, True)}) for each in VALUES]


def one_by_one(blocks):
    account = Account()
    for block in blocks:
        account.add(1, block)
    return account.total()


@given(st.integers(1, 64), st.data())
def test_any_tasks_give_the_same_bits(count, data):
    account = Account()
    while (done := account.blocks) < count:
        length = _aligned_length(done, data.draw(st.integers(1, count - done)))
        account.add(length, one_by_one(BLOCKS[done : done + length]))
        account = Account.restored(account.saved())
    np.testing.assert_equal(account.total().encode(), one_by_one(BLOCKS[:count]).encode())


@given(st.integers(0, 100), st.integers(0, 100), st.integers(1, 20))
def test_a_span_is_cut_at_the_multiples_of_its_block(start, stop, block):
    pieces = [range(each.start, each.stop) for each in Span(start, stop, block)]
    assert [unit for piece in pieces for unit in piece] == list(range(start, stop))
    assert all(piece[0] // block == piece[-1] // block for piece in pieces)
