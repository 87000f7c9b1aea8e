"""Sobol indices: their values, their groups, and how they meet everything else."""

from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
import sympy
from scipy import integrate, stats

from mcdsl import (
    GBM,
    SDE,
    Antithetic,
    ArgumentError,
    Auto,
    Bernoulli,
    Choice,
    ClaytonCopula,
    Compound,
    Condition,
    ControlVariate,
    Data,
    Delta,
    Exponential,
    GaussianCopula,
    Importance,
    IntegrateOut,
    Joint,
    LatinHypercube,
    LimitError,
    Map,
    Model,
    Multilevel,
    MultivariateNormal,
    Normal,
    PipelineError,
    Poisson,
    PostStratify,
    Quantile,
    Rejection,
    ReliabilityWarning,
    Sample,
    SavedRunError,
    Sensitivity,
    Simulate,
    Sobol,
    Stratify,
    StudentCopula,
    StudentT,
    Transformed,
    Uniform,
    integral,
    load,
    merge,
)
from mcdsl._stages.targets.sensitivity.basis import SCORES, Basis
from tests.kinds import bits
from tests.stages.targets.indices import ISHIGAMI, ISHIGAMI_INDICES
from tests.support import assert_agrees, codes, doubts_allowed

pytestmark = pytest.mark.filterwarnings(r"ignore:\[(heavy-tails|few-hits|unseen-tail)\]")


def formula(a, b, c):
    return a + 2 * b + 3 * a * c


SOURCE = Sample(a=Normal(), b=Normal(), c=Uniform(-1, 1))
PLAIN = SOURCE >> Map(formula)
INDICES = PLAIN >> Sensitivity()
TRUTH = np.array([1, 4, 0, 4, 4, 3]) / 8
EITHER = pytest.mark.parametrize("how", [LatinHypercube(), Auto()], ids=str)


def run(pipeline, n=2**14, **options):
    return pipeline.run(n, **{"seed": 1, **options})


def half_width(estimate):
    return np.ptp(estimate.ci(), axis=0).max() / 2


def assert_indices(estimate, first, total=None, within=0.1):
    assert_agrees(estimate, np.ravel([first, first if total is None else total]))
    assert half_width(estimate) < within


@pytest.mark.parametrize("how", [Sobol(), Auto()], ids=str)
def test_ishigami(how):
    estimate = run(ISHIGAMI >> Sensitivity() >> how, 5120)
    assert_agrees(estimate, ISHIGAMI_INDICES, 1e-7)
    assert half_width(estimate) < 0.01
    assert estimate.names == ("first", "total")
    assert estimate["total"].names == ("x1", "x2", "x3")


@EITHER
def test_the_g_function_by_coordinate(how):
    a = np.array([0, 1, 4.5, 9, 99, 99, 99, 99])
    g = Map(lambda x: ((np.abs(4 * x - 2) + a) / (1 + a)).prod(axis=-1))
    estimate = run(Sample(Uniform(size=8)) >> g >> Sensitivity() >> how, 2**16)
    first = [0.7161922, 0.1790480, 0.0236758, 0.0071619, *[7.16192e-5] * 4]
    total = [0.7871441, 0.2421982, 0.0343169, 0.0104604, *[1.04949e-4] * 4]
    assert_indices(estimate, first, total, within=0.02 if how == Auto() else 0.04)
    assert estimate["first"].names[7] == "x[7]"


CORRELATED = Sample(MultivariateNormal(0, [[1, 0, 0], [0, 1, 1], [0, 1, 4]])) >> Map(
    lambda x: x.sum(axis=-1)
)


@pytest.mark.parametrize("groups", [None, [0, [1, 2]], ["x[0]", ["x[1]", "x[-1]"]]], ids=str)
def test_correlated_coordinates_are_one_group(groups):
    estimate = run(CORRELATED >> Sensitivity(groups) >> Auto())
    assert_indices(estimate, [0.125, 0.875], within=0.01)
    assert estimate["first"].names == ("x[0]", "x[1]+x[2]")


BLOCKS = [[1, 0, 0], [0, 1, 0.5], [0, 0.5, 1]]
TIED = {"x2": Normal(), "x3": Normal(0, 2)}


@pytest.mark.parametrize(
    "source",
    [
        Sample(Joint(GaussianCopula(0.5), **TIED), x1=Normal()),
        Sample(Joint(GaussianCopula(BLOCKS), x1=Normal(), **TIED)),
        Sample(x3=lambda x2: Normal(x2, 3**0.5), x1=Normal(), x2=Normal()),
    ],
    ids=["joint", "blocks", "parameter"],
)
def test_dependent_inputs_are_one_group(source):
    total = source >> Map(lambda x1, x2, x3: x1 + x2 + x3)
    grouped = run(total >> Sensitivity(["x1", ["x2", "x3"]]) >> Auto())
    assert_indices(grouped, [0.125, 0.875], within=0.01)
    default = run(total >> Sensitivity())["first"]
    assert sorted(map(len, default.names)) == [len("x1"), len("x2+x3")]
    assert_agrees(default["x1"], 0.125)
    with pytest.raises(PipelineError, match=r"x. and x. depend on each other"):
        run(total >> Sensitivity(["x1", "x2"]))


@pytest.mark.parametrize(
    "copula", [StudentCopula(BLOCKS, df=4), ClaytonCopula(2), GaussianCopula(0.1)], ids=str
)
def test_other_copulas_tie_all_their_inputs(copula):
    joint = Joint(copula, a=Uniform(), b=Uniform(), c=Uniform())
    pipeline = Sample(joint, d=Uniform(0, 2)) >> Map(lambda a, d: a + d)
    assert_indices(run(pipeline >> Sensitivity() >> Auto()), [0.2, 0.8])
    with pytest.raises(PipelineError, match="a, b and c depend on each other"):
        run(pipeline >> Sensitivity(["a"]))


def test_constant_and_derived_inputs_have_no_index_and_tie_nothing():
    source = Sample(k=2, y=lambda a, b, k: a + k * b, a=Normal(), b=Compound(Poisson(1), Normal()))
    pipeline = source >> Map(lambda y: y)
    estimate = run(pipeline >> Sensitivity() >> Auto())
    assert estimate["first"].names == ("a", "b")
    assert_indices(estimate, [0.2, 0.8])
    with pytest.raises(ArgumentError, match="y is constant, or computed"):
        run(pipeline >> Sensitivity(["y"]))


def mixing(z):
    return z + z[:, ::-1] / 2


@pytest.mark.parametrize(
    "law",
    [
        MultivariateNormal([0, 0], [[1, 0.1], [0.1, 1]]),
        GBM(1, 0, 0.2, T=1, steps=2),
        Choice(range(5), size=2, replace=False),
        Choice([[0, 1], [1, 3]]),
        Transformed(Normal(size=2), mixing),
        Transformed(Normal(size=2), lambda z: z.cumsum(axis=-1)),
        stats.dirichlet([1, 2]),
    ],
    ids=lambda law: type(law).__name__,
)
def test_dependent_coordinates_cannot_be_split(law):
    pipeline = Sample(v=law, u=Uniform()) >> Map(lambda v, u: v[:, 0] * u)
    assert run(pipeline >> Sensitivity(), 2000)["first"].names == ("v", "u")
    with pytest.raises(PipelineError, match="coordinates of v depend on each other"):
        run(pipeline >> Sensitivity(["v[0]"]))


@pytest.mark.parametrize(
    "law",
    [
        Transformed(Normal(size=2), np.tanh),
        Choice([1, 2, 5], size=2),
        Poisson([3, 3]),
        stats.multivariate_normal([0, 0]),
        MultivariateNormal(0, np.eye(2)),
    ],
    ids=lambda law: type(law).__name__,
)
def test_independent_coordinates_are_split(law):
    pipeline = Sample(law) >> Map(lambda v: v[:, 0] - 2 * v[:, 1]) >> Sensitivity()
    assert_indices(run(pipeline >> Auto()), [0.2, 0.8])


def test_a_singular_vector_whose_noise_does_not_follow_its_coordinates():
    law = MultivariateNormal(0, [[1, 0, 0], [0, 4, 4], [0, 4, 4]])
    pipeline = Sample(v=law, z=Normal(0, 3)) >> Map(lambda v, z: v[:, 0] + v[:, 2] + z)
    assert_indices(run(pipeline >> Sensitivity() >> Auto()), np.array([1, 4, 9]) / 14)


@EITHER
def test_groups_may_be_named_overlap_and_leave_inputs_out(how):
    groups = {"both": ["a", "c"], "a": 0, "all": ("a", "b", "c")}
    estimate = run(PLAIN >> Sensitivity(groups) >> how)
    assert_indices(estimate, [0.5, 0.125, 1], [0.5, 0.5, 1])
    assert estimate["all"]["total"].ci() == (1, 1)
    assert estimate["a"].names == ("first", "total")


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        ("a", "list or a dict"),
        ([], "at least one"),
        ([[]], "a name, a position"),
        ([[["a"]]], "a name, a position"),
        ([True], "a name, a position"),
        (["aa"], "Did you mean 'a'"),
        ([3], "none is number 3"),
        (["a[0]"], r"no a\[0\]"),
        (["a", 0], "two groups are called 'a'"),
    ],
)
def test_mistaken_groups(groups, message):
    with pytest.raises(ArgumentError, match=message):
        run(PLAIN >> Sensitivity(groups))


def test_too_many_coordinates_are_told_to_form_groups():
    wide = Sample(Normal(size=5000)) >> Map(lambda x: x.sum(axis=-1))
    with pytest.raises(LimitError, match="give groups="):
        run(wide >> Sensitivity())
    assert_indices(run(wide >> Sensitivity({"most": range(4000)}), 3000), [0.8], within=0.2)


@EITHER
def test_several_outputs_an_indicator_and_an_unread_input(how):
    def outputs(a, b, c):
        return {"y": formula(a, b, c), "sign": a + b > 0, "v": np.stack([a + b, a - 2 * b], -1)}

    estimate = run(SOURCE >> Map(outputs) >> Sensitivity() >> how)
    # P(both sums are positive) is 1/3 at a correlation of 1/2.
    first = [TRUTH[:3], [1 / 3, 1 / 3, 0], [0.5, 0.5, 0], [0.2, 0.8, 0]]
    assert_indices(estimate, first, [TRUTH[3:], [2 / 3, 2 / 3, 0], *first[2:]])
    assert estimate["total"].value.shape == (4, 3)
    assert estimate["total"]["v[1]"]["c"].ci() == (0, 0)
    assert estimate.to_pandas().loc[("first", "sign", "b"), "value"] == estimate.value[4]


@EITHER
@pytest.mark.parametrize(("offset", "factor"), [(1e10, 1), (0, -1e200), (0, 1e-200)])
def test_offsets_and_units_change_nothing(how, offset, factor):
    moved = PLAIN >> Map(lambda y: offset + factor * y) >> Sensitivity() >> how
    np.testing.assert_allclose(run(moved).value, run(INDICES >> how).value, atol=1e-5)


def test_an_output_that_does_not_vary_is_a_doubt_and_spoils_no_other():
    outputs = Map(lambda a, b: {"fixed": 2.0 + 0 * a, "never": a > 9, "sum": a + b})
    with pytest.warns(ReliabilityWarning, match="fixed, never did not vary"):
        estimate = run(SOURCE >> outputs >> Sensitivity(["a"]) >> Auto())
    low, high = estimate["total"]["never"]["a"].ci()
    assert low <= 0 < 1 <= high
    assert_agrees(estimate["first"]["sum"], 0.5)
    with pytest.warns(ReliabilityWarning, match="no-variance"):
        constant = run(SOURCE >> Map(lambda a: 1.0) >> Sensitivity(), None, abs_tol=0.01)
    assert constant.n < 10**5
    assert not constant.value.any()


def test_an_effect_that_no_draw_showed_is_allowed_for():
    pipeline = Sample(a=Normal(), b=Normal()) >> Map(lambda a, b: a + (b > 5)) >> Sensitivity()
    estimate = run(pipeline)
    assert "no-effect" in codes(estimate)
    assert list(estimate.value) == [1, 0, 1, 0]
    assert_indices(estimate, [1 - 2.9e-7, 2.9e-7], within=0.01)


@pytest.mark.filterwarnings("ignore::mcdsl.ReliabilityWarning")
def test_an_infinite_fourth_moment_is_a_doubt():
    pipeline = Sample(StudentT(2.2), Normal()) >> Map(lambda t, z: t + z) >> Sensitivity()
    estimate = run(pipeline, 2**18)
    assert codes(estimate) & {"heavy-tails", "few-hits"}
    assert "Importance" not in str(estimate.warnings)


@pytest.mark.parametrize(("law", "is_wild"), [(Bernoulli(0.002), True), (Exponential(), False)])
def test_rare_values_of_an_input_are_a_doubt_where_the_function_cannot_be_probed(law, is_wild):
    model = Sample(fault=law, b=Normal()) >> Model(lambda fault, b: 10 * fault + b)
    estimate = run(model >> Sensitivity(), 400)
    assert ("The variance of fault lies in rare values" in str(estimate.warnings)) == is_wild


TECHNIQUES = [
    Antithetic(),
    Antithetic(lambda a: -a),
    ControlVariate(lambda a: a * a),
    ControlVariate(formula, coefficient="pilot"),
    PostStratify(lambda a: a > 1, {True: stats.norm.sf(1), False: stats.norm.cdf(1)}),
    Stratify(8, "neyman", along="b"),
    Sobol(along="fitted"),
    LatinHypercube(),
]


@pytest.mark.mostly_sweep
@pytest.mark.parametrize("technique", TECHNIQUES, ids=lambda each: type(each).__name__)
def test_each_technique_alone_and_beside_auto(technique):
    alone = run(INDICES >> technique)
    assert bits(run(PLAIN >> technique >> Sensitivity())) == bits(alone)
    for estimate in (alone, run(INDICES >> technique >> Auto())):
        assert_indices(estimate, *TRUTH.reshape(2, 3), within=0.15)
        assert estimate.n <= 2**14


def test_the_choice_of_auto_runs_again_and_takes_a_given_mirror():
    chosen = run(INDICES >> Auto())
    assert bits(run(chosen.pipeline)) == bits(chosen)
    assert chosen.variance_ratio.min() > 20
    assert_agrees(run(chosen.pipeline >> Antithetic(lambda a: -a), 2**17), TRUTH)


def test_auto_with_text_and_a_law_that_has_no_noise():
    half_normal = Rejection(lambda x: np.exp(-(x**2) / 2), Exponential())
    source = Sample(kind=Choice(["x", "y"]), r=half_normal)
    estimate = run(source >> Map(lambda kind, r: 2 * (kind == "x") + r) >> Sensitivity() >> Auto())
    assert_indices(estimate, np.array([1, 1 - 2 / np.pi]) / (2 - 2 / np.pi))


PATH = Sample(SDE(lambda t, x: -x, lambda t, x: 1.0, 0, T=1, steps=2)) >> Map(lambda x: x[:, -1])


@pytest.mark.parametrize(
    ("pipeline", "reason"),
    [
        (INDICES >> Importance(), "all over the law"),
        (INDICES >> Importance({"a": Normal(0, 2)}) >> Auto(), "all over the law"),
        (INDICES >> Condition(lambda a, b: a + 2 * b), "not its variance"),
        (INDICES >> IntegrateOut("c"), "not its variance"),
        (INDICES >> ControlVariate(lambda a: a, coefficient=1), "index to index"),
        (INDICES >> Sensitivity(), "two pipelines"),
        (INDICES >> INDICES.stages[-1], "two pipelines"),
        (INDICES >> Quantile(0.5), "two pipelines"),
        (PLAIN >> Quantile(0.5) >> Sensitivity(), "two pipelines"),
        (PLAIN >> Delta(np.exp) >> Sensitivity(), "Put Delta last"),
        (PATH >> Sensitivity() >> Multilevel(), "finer steps"),
        (PATH >> Auto() >> Multilevel() >> Sensitivity(), "finer steps"),
        (Data([1.0, 2.0]) >> Sensitivity() >> Auto(), "already observed"),
        (integral(np.sin, (0, 1)) >> Sensitivity(), "one number"),
        (SOURCE >> Model(formula, on_failure="skip") >> Sensitivity(), "skip"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_what_is_refused(pipeline, reason):
    with pytest.raises(PipelineError, match=reason):
        run(pipeline, 1000)


def test_a_simulator_has_indices_only_if_its_calls_can_be_told_apart():
    def passing_one(rng):
        total = 0.0
        while total < 1:
            total += rng.random()
        return total

    traced = Simulate(lambda rng: rng.normal() + rng.exponential(2))
    estimate = run(traced >> Sensitivity() >> Auto())
    assert estimate["first"].names == ("normal", "exponential")
    assert_indices(estimate, [0.2, 0.8])
    with pytest.raises(PipelineError, match="cannot be told apart"):
        run(Simulate(passing_one) >> Sensitivity())


def chained(rng):
    first = rng.normal()
    return first + rng.normal(rng.normal(), 1)


def chained_in_a_batch(rng, n):
    return rng.normal(size=n) + rng.normal(rng.normal(size=n), 1)


def shifted_by_a_branch(rng):
    first = rng.exponential()
    # The call after this line takes the first normal on one way, and the second on the other.
    dust = rng.normal(0, 1e-4) if rng.random() < 0.5 else 0
    return first + dust + rng.normal(0, 2)


def after_a_branch(rng):
    return (1 if rng.random() < 0.5 else 3) + rng.normal(0, 2)


def correlated(rng):
    return rng.multivariate_normal([0, 0], [[1, 0.9], [0.9, 1]])[1] + rng.exponential(2)


@pytest.mark.parametrize(
    ("simulator", "shares"),
    [
        (chained, {"normal": 1 / 3, "normal_2+normal_3": 2 / 3}),
        (chained_in_a_batch, {"normal": 1 / 3, "normal_2+normal_3": 2 / 3}),
        (shifted_by_a_branch, {"exponential": 0.2, "uniform+normal+normal_2": 0.8}),
        (after_a_branch, {"uniform": 0.2, "normal": 0.8}),
        (correlated, {"normal": 0.2, "exponential": 0.8}),
    ],
)
def test_draws_of_a_simulator_that_depend_on_each_other_are_one_group(simulator, shares):
    estimate = run(Simulate(simulator) >> Sensitivity())
    assert estimate["first"].names == tuple(shares)
    assert_indices(estimate, list(shares.values()))


def test_nor_can_they_be_split_where_many_calls_share_a_vector():
    def long_chain(rng):
        return rng.normal([rng.normal() for _ in range(30)][3], 1)

    with pytest.raises(PipelineError, match=r"normal\[3\] and normal\[30\] depend on each other"):
        run(Simulate(long_chain) >> Sensitivity(["normal[3]"]))


def test_sobol_points_go_without_a_surrogate_that_would_leave_them_too_few():
    assert run(INDICES >> Sobol(), 1000).plan == "Surrogate(200) >> Sobol()"
    assert run(INDICES >> Sobol(180), 1000).n == 900


def test_a_plan_with_a_surrogate_runs_again_on_a_model_with_named_outputs():
    model = Model(lambda a, b, c: {"y": formula(a, b, c), "z": a})
    chosen = run(SOURCE >> model >> Map(lambda y: y) >> Sensitivity() >> Sobol(), 300)
    assert bits(run(chosen.pipeline, 300)) == bits(chosen)


@pytest.mark.filterwarnings("ignore::mcdsl.ReliabilityWarning")
def test_a_jump_that_no_draw_met_is_allowed_for_and_doubted():
    jump = Sample(Normal(), Normal()) >> Map(lambda a, b: 50 * (a > 3.8) + b) >> Sensitivity()
    variance = 2500 * stats.norm.sf(3.8) * stats.norm.cdf(3.8)
    estimate = run(jump, 400)
    assert codes(estimate) & {"unseen-tail", "few-hits"}
    assert estimate["total"]["x0"].ci()[1] > variance / (1 + variance)


def test_delta_and_bind():
    k = sympy.Symbol("k")
    pipeline = Sample(a=Normal(), b=Normal(0, k), c=Uniform(-1, 1)) >> Map(formula) >> Sensitivity()
    interactions = pipeline.bind(k=1) >> Delta(lambda first, total: total - first)
    assert_agrees(run(interactions >> Auto()), [3 / 8, 0, 3 / 8])


@pytest.mark.parametrize("how", [Stratify(2), Sobol(13), Antithetic() >> Auto()], ids=str)
def test_every_call_of_a_model_is_counted(how):
    calls = []

    def model(a, b, c):
        calls.append(a)
        return formula(a, b, c)

    pipeline = SOURCE >> Model(model) >> Sensitivity() >> how
    pipeline.explain(1300)
    assert not calls
    estimate = run(pipeline, 1300, workers=1)
    assert 1000 < len(calls) == estimate.n <= 1300
    assert_agrees(estimate, TRUTH)


def test_n_counts_evaluations_and_an_unread_input_costs_none():
    assert run(INDICES, 10_004).n == 10_000
    assert run(INDICES, 10_004).variance_ratio == pytest.approx(1)
    assert "4 evaluations" in (SOURCE >> Map(lambda a, b: a * b) >> Sensitivity()).explain()


@pytest.mark.parametrize("how", [Stratify(4), Auto()], ids=str)
def test_a_tolerance_is_met_by_every_index(how):
    tolerance = 1e-3 if how == Auto() else 0.02
    estimate = run(INDICES >> how, None, abs_tol=tolerance)
    assert_indices(estimate, *TRUTH.reshape(2, 3), within=tolerance)


@EITHER
def test_resuming_from_a_file_carries_on_with_the_same_draws(how, path):
    first = run(INDICES >> how, checkpoint=path)
    assert repr(load(path)) == repr(first)
    resumed = run(INDICES >> how, 2**17, resume=load(path))
    assert len(resumed._history.parts) == 1
    assert half_width(resumed) < half_width(first)
    assert_agrees(resumed, TRUTH)


def test_merging_pools_the_same_groups_only():
    parts = [run(INDICES, seed=1), run(INDICES >> Sobol(), seed=2), run(INDICES >> Auto(), seed=3)]
    merged = merge(parts)
    assert_agrees(merged["total"], TRUTH[3:])
    assert merged["total"].names == ("a", "b", "c")
    one, other = (PLAIN >> Sensitivity({"g": name}) for name in "ab")
    for pair in ([run(one), run(other, seed=2)], [parts[0], run(PLAIN, seed=2)]):
        with pytest.raises(SavedRunError, match="different things"):
            merge(pair)
    with pytest.raises(SavedRunError, match="different things"):
        run(other, 2**15, resume=run(one))


def test_threads_do_not_change_the_bits():
    pipeline = INDICES >> Auto()
    assert bits(run(pipeline, 2**17, workers=1)) == bits(run(pipeline, 2**17, workers=3))


@pytest.mark.sweep
def test_nor_do_other_processes():
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        remote = run(INDICES >> Auto(), 2**17, executor=pool)
    assert bits(remote) == bits(run(INDICES >> Auto(), 2**17))


@pytest.mark.parametrize(
    "how", [pytest.param(Antithetic(), marks=pytest.mark.sweep), Auto()], ids=str
)
def test_the_native_back_end(how):
    pytest.importorskip("llvmlite")
    estimate = run(CORRELATED >> Sensitivity() >> how, 2**16, backend="native")
    assert estimate.backend.startswith("native")
    assert_indices(estimate, [0.125, 0.875])


@pytest.mark.sweep
def test_short_runs_have_no_bias_to_pile_up():
    with doubts_allowed():
        merged = merge([run(INDICES, 200, seed=seed) for seed in range(120)])
    assert_agrees(merged, TRUTH)
    assert "small-parts" in codes(merged)


@pytest.mark.parametrize("draws", [np.exp(SCORES / 2), np.exp(3 * SCORES), np.floor(SCORES)])
def test_a_basis_is_orthonormal(draws):
    basis = Basis.of(True, draws)
    scores = np.linspace(-9, 9, 9 * 2**11 + 1)
    values = np.array(list(basis(scores, range(len(basis.knots))).values()))
    gram = integrate.simpson(values[:, None] * values * stats.norm.pdf(scores), x=scores)
    np.testing.assert_allclose(gram, np.eye(len(gram)), atol=1e-8)
