import json

import attrs
import numpy as np

from mcdsl import Auto, Map, Normal, Sample
from mcdsl._kernel.streams import Stream
from mcdsl._pipeline.pipeline import Stage
from mcdsl._plan.context import Context
from mcdsl._plan.goal import Goal
from mcdsl._plan.phases import Phase
from mcdsl._plan.planning import make_plan

SOFT = Sample(Normal(size=2)) >> Map(lambda z: np.log1p(np.exp(z).sum(axis=-1)))


class Learner(Stage):
    phase = Phase.CONDITION

    def __init__(self, answer):
        self.answer, self._pilots, self._recalled = answer, 0, None

    def apply(self, plan, context):
        def pilot():
            self._pilots += 1
            context.spend(100)
            return self.answer

        self._recalled = context.remember("answer", pilot)
        return plan


def context_of(**fields):
    return Context(goal=Goal(4096), stream=Stream(1, ()), run_pilot=None, **fields)


def test_stages_that_use_one_name_keep_their_own_findings():
    first, second = Learner(1), Learner(2)
    make_plan((SOFT >> first >> second).stages, context := context_of())
    assert (first._recalled, second._recalled, context.spent) == (1, 2, 200)
    later = Learner(3), Learner(4)
    make_plan((*SOFT.stages, *later), context_of(tuned=json.loads(json.dumps(context.tuned))))
    assert [(each._recalled, each._pilots) for each in later] == [(1, 0), (2, 0)]


def test_auto_hands_on_what_a_stage_of_the_users_learned():
    estimate = (SOFT >> (learner := Learner(1)) >> Auto()).run(n=2**14, seed=1, workers=1)
    assert "Sobol" in estimate.plan
    assert learner._pilots == 1


def test_copies_of_a_context_count_together():
    context = context_of(spent=5, budget=100)
    attrs.evolve(context, placement="even").spend(10)
    assert (context.spent, context.left) == (15, 85)
