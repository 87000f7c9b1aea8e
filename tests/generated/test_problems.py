"""The grammar's truths are checked too, since every other test here leans on them."""

import pytest

from tests.generated.problems import HELD_OUT, ORDINARY, TUNING, problems
from tests.support import assert_agrees, doubts_allowed


@pytest.mark.parametrize("problem", problems(TUNING, 16, ORDINARY), ids=lambda each: each.name)
def test_plain_draws_agree_with_the_truth(problem):
    with doubts_allowed():
        assert_agrees(problem.pipeline().run(n=2**16, seed=1, workers=1), problem.truth)


def test_the_two_sets_share_no_problem():
    tuning, held_out = (
        {each.truth for each in problems(which, 20)} for which in (TUNING, HELD_OUT)
    )
    assert not tuning & held_out
