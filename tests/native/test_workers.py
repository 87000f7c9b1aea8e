"""A native worker's tally is the one that numpy makes of the same draws."""

import functools
import re

import numpy as np
import pytest
from scipy import stats

from mcdsl import (
    GBM,
    SDE,
    Antithetic,
    Beta,
    Choice,
    ControlVariate,
    Gamma,
    Heston,
    Importance,
    LatinHypercube,
    Map,
    Normal,
    Poisson,
    Sample,
    Sobol,
    Stratify,
    Uniform,
)
from mcdsl._graph.backends.native import function, machine
from mcdsl._kernel.accumulators import moments
from mcdsl._kernel.accumulators.specimens import Specimens
from mcdsl._kernel.kernel import Worker
from mcdsl._kernel.native import noise_code, point_code, sums_code, tiles
from mcdsl._kernel.native.kernel import NativeKernel
from mcdsl._kernel.native.tools import NativeTools
from mcdsl._kernel.streams import Stream
from mcdsl._plan.average import Average
from mcdsl._run.inspection import planned
from tests.generated import problems as generated
from tests.native.problems import ASIAN, CALL, EULER, HESTON, PLANT
from tests.support import FALSE_ALARM

PAIR = Sample(x=Normal(), y=Uniform()) >> Map(lambda x, y: (x * y, np.exp(x)))
SEASONAL = SDE(
    lambda t, x: np.sin(t) - x, lambda t, x: 1 + t * np.tanh(x) ** 2, 1.0, times=[0, 0.1, 0.15, 0.3]
)
PIPELINES = {
    "four stages": CALL,
    "asian": ASIAN >> Antithetic(),
    "euler": EULER,
    "heston": HESTON,
    "heston near zero": Sample(Heston(1, 0, 0.04, 0.5, 0.04, 1, 0.3, T=1, steps=4))
    >> Map(lambda s: s.min(axis=-1) > 0.9),
    "proposal": PLANT,
    "learned proposal": Sample(Normal()) >> Map(lambda z: z > 4) >> Importance(),
    "shown start": Sample(SEASONAL) >> Map(lambda x: (np.diff(x) ** 2).sum(axis=-1) + x[:, 0]),
    "basket": Sample(GBM([1, 2], 0, 0.2, T=1, steps=5, correlation=0.3))
    >> Map(lambda s: s.min(axis=1).max(axis=-1)),
    "offset": Sample(Normal(1e8, 1)),
    "huge": Sample(Normal()) >> Map(lambda z: 1e200 * z),
    "constant": Sample(Normal()) >> Map(lambda z: 0 * z + 0.1),
    "many columns": Sample(Normal(size=12)) >> Map(np.cos),
    "two controls": PAIR >> ControlVariate(lambda x, y: (x, y)),
    "sampler": Sample(g=Gamma(2.0), z=Normal()) >> Map(lambda g, z: np.sqrt(g) * z),
    "tables": Sample(b=Beta(2, 3), k=Poisson(4), c=Choice([1, 5, 9]))
    >> Map(lambda b, k, c: b * k + c)
    >> Antithetic(),
    "opaque": Sample(Normal()) >> Map(np.exp) >> Map(lambda x: np.asanyarray(x) + 1) >> Map(np.log),
    "sobol": ASIAN >> Sobol(),
    "strata": PAIR >> Stratify([0.001, 0.299, 0.7], along="x"),
    "latin": PAIR >> LatinHypercube(),
}


def kernel_of(pipeline):
    return Average(planned(pipeline.stages, n=2**17)).kernel()


def assert_tallies_agree(kernel, spans):
    native = NativeKernel.of(kernel).worker(Stream(1))
    reference = Worker(kernel, Stream(1), NativeTools())
    for start, stop in spans:
        for each in (native, reference):
            each._memory.clear()
        found, expected = (each.run(start, stop).accumulators for each in (native, reference))
        assert set(found) == set(expected)
        ours, numpys = found["moments"], expected["moments"]
        spread = np.sqrt(np.diagonal(numpys.comoment, axis1=1, axis2=2))
        np.testing.assert_array_equal(ours.count, numpys.count)
        assert (abs(ours.mean - numpys.mean) <= 1e-11 * spread + 1e-14 * abs(numpys.mean)).all()
        # numpy leaves the rounding of the mean in a constant column.
        noise = 1e-28 * ours.units * np.abs(numpys.mean).max() ** 2
        slack = 1e-9 * spread[:, :, None] * spread[:, None] + noise
        kept = ours.comoment != 0
        assert (abs(ours.comoment - numpys.comoment) <= slack)[kept].all()
        assert (
            abs(np.diagonal(ours.comoment, axis1=1, axis2=2) - spread**2)
            <= np.diagonal(slack, axis1=1, axis2=2)
        ).all()
        for name in ("low", "high", "powers", "largest"):
            np.testing.assert_allclose(getattr(ours, name), getattr(numpys, name), 1e-7, 1e-20)
        # Rounding may pick another of two units that are equally extreme.
        specimens, size = found["specimens"], 1e-11 * np.abs(expected["specimens"].columns).max()
        for columns in (expected["specimens"].columns, reference._recompute(specimens.inputs).T):
            np.testing.assert_allclose(specimens.columns[:, 0], columns[:, 0], 1e-9, size)
        for a, b in zip(specimens.inputs, expected["specimens"].inputs, strict=True):
            np.testing.assert_array_equal(a[2 * len(ours.low) :], b[2 * len(ours.low) :])


@pytest.mark.parametrize("name", PIPELINES)
def test_the_tally_is_numpys(name):
    kernel = kernel_of(PIPELINES[name])
    late = moments.WATCHED_UNITS * 2
    spans = [
        (0, 1024),
        (1024, 2048),
        (late, late + 2048),
        (late + 48, late + 1600),
        (late, late + 16),
    ]
    assert_tallies_agree(
        kernel, spans + [(late + 7, late + 1000), (5, 8)] * (kernel.points.groups == 1)
    )


@pytest.mark.parametrize("name", ["four stages", "many columns", "strata"])
@pytest.mark.parametrize("twin", [NativeKernel.of, lambda kernel: kernel], ids=["native", "numpy"])
def test_blocks_that_set_no_record_cost_the_audit_no_specimen(name, twin):
    worker, starts = twin(kernel_of(PIPELINES[name])).worker(Stream(1)), range(0, 40_000, 1000)

    def specimens(start, forgets):
        if forgets:
            worker._memory.clear()
        return worker.run(start, start + 1000).accumulators["specimens"]

    expected = functools.reduce(Specimens.merge, [specimens(start, True) for start in starts])
    # A block that is computed again owes nothing to the later ones.
    for _ in range(2):
        blocks = [specimens(start, False) for start in starts]
        assert not all(each.outputs for each in blocks)
        found = functools.reduce(Specimens.merge, blocks)
        np.testing.assert_array_equal(found.columns, expected.columns)
        assert all(map(np.array_equal, found.inputs, expected.inputs))


def test_a_whole_calm_block_and_a_wild_one():
    wild = Sample(Uniform()) >> Map(lambda u: u**-0.6)
    for kernel in (kernel_of(CALL), kernel_of(wild)):
        assert kernel.block >= moments.FEWEST_TO_SAMPLE
        assert_tallies_agree(kernel, [(4 * kernel.block, 5 * kernel.block)])


@pytest.mark.parametrize(
    "place", [pytest.param(k, marks=[pytest.mark.sweep] * (k >= 2)) for k in range(60)]
)
def test_generated_problems(place):
    kinds, stacks = (
        generated.KINDS,
        ("plain", "mirror, control", "strata", "latin, mirror", "sobol"),
    )
    problem = generated.problem(generated.TUNING, kinds[place % len(kinds)], place // len(kinds))
    kernel = kernel_of(problem.pipeline(stacks[place % len(stacks)]))
    assert_tallies_agree(kernel, [(2**20, 2**20 + min(kernel.block, 2**14))])


@pytest.mark.parametrize(
    "name", ["four stages", "sobol", pytest.param("heston", marks=pytest.mark.sweep)]
)
def test_the_bits_depend_on_no_width(name, monkeypatch):
    kernel, found = kernel_of(PIPELINES[name]), []
    for lanes in (16, 8, 4, 2):
        monkeypatch.setattr(function, "LANES", lanes)
        found.append(NativeKernel.of(kernel).worker(Stream(1)).run(2**20, 2**20 + 1024).encode())
        np.testing.assert_equal(found[-1], found[0])


def test_sobol_points_are_numpys():
    kernel = kernel_of(
        Sample(z=Normal(size=5), u=Uniform(size=2))
        >> Map(lambda z, u: z[:, 0] + u[:, 0])
        >> Sobol()
    )
    workers = NativeKernel.of(kernel).worker(Stream(1)), kernel.worker(Stream(1))
    for span in [(0, 16), (0, 16 * 37), (kernel.block + 64, kernel.block + 1024)]:
        ours, numpys = (worker.draws(*span) for worker in workers)
        np.testing.assert_array_equal(ours["u"], numpys["u"])
        np.testing.assert_allclose(ours["z"], numpys["z"], rtol=0, atol=3e-8)


def test_latin_points_fill_every_slice_in_independent_orders():
    pipeline = Sample(Uniform(size=2)) >> LatinHypercube(replicates=4000)
    (points,) = NativeKernel.of(kernel_of(pipeline)).worker(Stream(1)).draws(0, 12_000).values()
    slices = (points * 3).astype(int).reshape(-1, 3, 2)
    assert (np.sort(slices, axis=1) == np.arange(3)[:, None]).all()
    _, counts = np.unique(slices.reshape(-1, 6), axis=0, return_counts=True)
    assert len(counts) == 36
    assert stats.chisquare(counts).pvalue > FALSE_ALARM


def test_a_path_that_is_only_reduced_is_never_stored():
    for pipeline in (ASIAN >> Antithetic(), EULER, HESTON):
        assert (
            NativeKernel.of(kernel_of(pipeline)).program.whole.scratch_bytes
            < 8 * 8 * function.LANES
        )


@pytest.mark.parametrize(
    ("triple", "cpu", "features", "sign"),
    [
        ("x86_64-unknown-linux-gnu", "skylake-avx512", "+avx512f", r"vfmadd\w+pd\s.*%zmm"),
        ("aarch64-unknown-linux-gnu", "generic", "+neon", r"fmla\s+v\d+\.2d"),
    ],
)
def test_it_compiles_for_other_processors(triple, cpu, features, sign):
    kernel = NativeKernel.of(kernel_of(ASIAN))
    wide = [
        kernel.program.whole.text,
        noise_code.noise_text("normal", 16),
        point_code.quantile_text(16),
    ]
    others = [sums_code.sums_text(kernel.columns), tiles.loop_text(), point_code.net_text(16)]
    for text in wide + others:
        listing, binary = machine.assembly(text, machine.Machine(triple, cpu, features))
        assert binary.startswith(b"\x7fELF")
        assert text in others or re.search(sign, listing)
