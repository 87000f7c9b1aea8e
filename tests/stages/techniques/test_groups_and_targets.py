import math

import numpy as np
import pandas as pd
import pytest
import sympy
from scipy.special import ndtr

from mcdsl import (
    Antithetic,
    ArgumentError,
    Choice,
    Condition,
    ControlVariate,
    Data,
    Delta,
    FunctionError,
    IntegrateOut,
    Map,
    MeanError,
    Normal,
    PipelineError,
    Poisson,
    PostStratify,
    ReliabilityWarning,
    Sample,
    Sobol,
    Uniform,
)
from tests.problems import REFERENCES, lottery_given_eleven
from tests.support import assert_agrees, assert_calibrated, over_seeds

COUNTS = {
    "north": (96, 69, 144),
    "east": (39, 9, 52),
    "south": (304, 39, 87),
    "west": (16, 18, 151),
}
SHARES = dict(zip(COUNTS, (0.3, 0.1, 0.4, 0.2), strict=True))
POLL = pd.DataFrame(
    [
        (answer, district)
        for district, counts in COUNTS.items()
        for answer, count in zip((1, 0, -1), counts, strict=True)
        for _ in range(count)
    ],
    columns=["answer", "district"],
)
ANSWER = Map(lambda answer: answer)
Z, U = Sample(Normal()), Sample(Uniform())


@pytest.mark.parametrize(
    "data",
    [
        Data(POLL),
        Data(answer=list(POLL.answer), district=list(POLL.district)),
        Data(answer=POLL.answer.astype("Int8"), district=POLL.district.astype("category")),
    ],
)
@pytest.mark.parametrize("key", [lambda district: district, "district"])
def test_referendum(data, key):
    raw, weighted = (data >> ANSWER).run(), (data >> ANSWER >> PostStratify(key, SHARES)).run()
    assert (raw.value, weighted.value) == pytest.approx((0.020508, -0.003687), abs=1e-6)
    assert (raw.stderr, weighted.stderr) == pytest.approx((0.0291, 0.0252), abs=1e-4)
    assert raw.n == weighted.n == len(POLL)


@pytest.mark.parametrize(
    ("source", "key", "shares", "message"),
    [
        (
            Data(POLL) >> ANSWER,
            "district",
            {**SHARES, "north": 0.2, "isles": 0.1},
            "'isles' is empty",
        ),
        (Data(POLL) >> ANSWER, "district", {"north": 0.5, "south": 0.5}, "unknown group 'east'"),
        (Data([1, 2, 3, 9]), lambda x: x > 5, {True: 0.5, False: 0.5}, "True has only one row"),
        (Z, lambda z: z > 6, {True: 1e-9, False: 1 - 1e-9}, "True is empty"),
        (Z, lambda z: np.sign(z), {1: 1.0}, "unknown group -1"),
    ],
)
def test_empty_and_unknown_groups_are_named(source, key, shares, message):
    with pytest.raises(FunctionError, match=message):
        (source >> PostStratify(key, shares)).run(n=5000, seed=1)


def test_simulated_groups_give_the_textbook_estimator():
    seen = []
    source = Sample(kind=Choice(["a", "b"], [0.3, 0.7]), z=Normal())
    pipeline = source >> Map(
        lambda kind, z: seen.append((np.array(kind), np.array(z))) or z + 5 * (kind == "a")
    )
    estimate = (pipeline >> PostStratify("kind", {"a": 0.3, "b": 0.7})).run(n=5000, seed=1)
    kind, z = next(each for each in seen if len(each[0]) == 5000)
    assert estimate.value == pytest.approx(
        0.3 * (z[kind == "a"].mean() + 5) + 0.7 * z[kind == "b"].mean()
    )
    with pytest.warns(ReliabilityWarning, match="mean-contradicted"):
        (pipeline >> PostStratify("kind", {"a": 0.5, "b": 0.5})).run(n=5000, seed=1)


@pytest.mark.parametrize(
    "column",
    [
        [1, None],
        [1, np.nan],
        ["a", np.nan],
        pd.Series([1, None], dtype="Int64"),
        np.ma.array([1, 2], mask=[0, 1]),
    ],
)
def test_missing_values_are_refused(column):
    with pytest.raises(ArgumentError, match=r"'age' has missing values.*position 1"):
        Data(age=column)


def test_data_takes_a_random_part_when_n_is_short():
    rows = Data(np.arange(10_000))
    assert rows.run(n=1e6).value == 4999.5
    assert_agrees(rows.run(n=500, seed=1), 4999.5)
    with pytest.raises(PipelineError, match="already observed"):
        (rows >> Antithetic()).run()
    with pytest.raises(MeanError, match="Give mean="):
        (rows >> ControlVariate(np.sqrt)).run()
    with pytest.raises(ArgumentError, match="one length"):
        Data([1, 2], [1])


def test_conditioning_keeps_the_mean_and_knows_the_plain_variance():
    lottery = REFERENCES["lottery"]
    estimate = (lottery.plain >> Condition(lottery_given_eleven)).run(n=4e5, seed=1)
    assert_agrees(estimate, lottery.truth)
    assert math.sqrt(estimate.variance * estimate.variance_ratio) == pytest.approx(10.653, rel=0.3)
    assert estimate.variance < 0.8 * 10.653**2


def test_a_wrong_conditional_expectation_is_refused():
    darts = Sample(x=Uniform(), y=Uniform()) >> Map(lambda x, y: x**2 + y**2 < 1)
    with pytest.raises(MeanError, match="not a conditional expectation"):
        (darts >> Condition(lambda x: 1 - x**2)).run(seed=1)
    with pytest.raises(ArgumentError, match="no such input"):
        (darts >> IntegrateOut("z")).run(seed=1)


def test_a_rare_event_unseen_by_the_pilot_is_no_cause_to_refuse():
    event = Sample(a=Normal(), b=Normal(0, 0.1)) >> Map(lambda a, b: a + b > 6)
    for technique in (Condition(lambda b: ndtr(b - 6)), IntegrateOut("a")):
        assert_agrees((event >> technique).run(n=1e5, seed=1), ndtr(-6 / math.sqrt(1.01)))


@pytest.mark.parametrize("rate", [1, 50])
@pytest.mark.parametrize("root", [np.sqrt, math.sqrt, sympy.sqrt(sympy.Symbol("m"))])
def test_the_root_of_a_poisson_mean_has_variance_one_quarter(rate, root):
    estimate = (Sample(Poisson(rate)) >> Delta(root)).run(n=2e5, seed=1)
    assert_agrees(estimate, math.sqrt(rate))
    assert estimate.variance == pytest.approx(0.25, rel=0.02)


@pytest.mark.parametrize(
    "stages",
    [
        Map(lambda u: {"top": u**2, "bottom": u}) >> Delta(lambda bottom, top: top / bottom),
        Map(lambda u: {"top": u**2, "bottom": u})
        >> Delta(sympy.Symbol("top") / sympy.Symbol("bottom")),
        Map(lambda u: (u**2, u)) >> Delta(lambda m: m[0] / m[1]),
        Map(lambda u: (u**2, u)) >> Delta(lambda m: m[:, 0] / m[:, 1]),
        Map(lambda u: (u**2, u)) >> Delta(lambda m: float(m[..., 0]) / float(m[..., 1])),
        Map(lambda u: (u**2, u)) >> Delta(np.log) >> Delta(lambda a, b: np.exp(a - b)),
    ],
)
def test_every_way_to_write_a_ratio_gives_its_linearised_error(stages):
    u = Sample(Uniform()).run(n=1e4, seed=1)
    estimate = (U >> stages).run(n=1e4, seed=1)
    linearised = (U >> Map(lambda x: (x**2 - estimate.value * x) / u.value)).run(n=1e4, seed=1)
    assert (linearised.value, estimate.stderr) == pytest.approx(
        (0, linearised.stderr), rel=1e-6, abs=1e-12
    )


def test_a_ratio_stacks_with_the_techniques():
    ratio = U >> Map(lambda u: {"a": np.exp(u), "b": np.sqrt(u)}) >> Delta(lambda a, b: a / b)
    pipeline = ratio >> Sobol() >> ControlVariate(lambda u: u**3) >> Antithetic()
    assert_calibrated(over_seeds(pipeline, 40, n=2048), 1.5 * (math.e - 1))


def test_delta_warns_where_its_function_is_flat_or_singular():
    rows = np.tile([-1.0, 1.0], 5000)
    for errors_away in (0.01, 0.1, 0.5, 1.9):
        for function in (np.square, lambda m: 1 / m):
            with pytest.warns(ReliabilityWarning, match="nonlinear-delta"):
                (Data(rows + errors_away / 100) >> Delta(function)).run()
    with pytest.raises(FunctionError, match="NaN or infinity at the mean"):
        (Sample(Normal(-5)) >> Delta(np.log)).run(n=1e4, seed=1)
