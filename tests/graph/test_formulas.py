"""A law's own graph is remembered only where nothing could change it."""

import numpy as np

from mcdsl import InverseCDF, Weibull
from mcdsl._graph.node import evaluate, leaf
from mcdsl._graph.tracing.capture import formula
from mcdsl._graph.written import never_changes, recording

U = leaf("u", role="noise")


def test_a_remembered_formula_is_recorded_for_every_run():
    law = Weibull(2, 3)
    assert never_changes(law.transform)
    for _ in range(2):
        with recording() as calls:
            node = formula(law.transform, "Weibull", U)
        assert [call.nodes for call in calls] == [(node,)]
    assert formula(Weibull(2, 4).transform, "Weibull", U) != node


def test_a_formula_that_holds_a_users_function_is_traced_again():
    scale = [1.0]
    law = InverseCDF(lambda u: scale[0] * u)
    for scale[0] in (1.0, 2.0):
        node = formula(law.transform, "InverseCDF", U)
        assert evaluate([node], {U: np.array([0.5])})[0] == scale[0] / 2
