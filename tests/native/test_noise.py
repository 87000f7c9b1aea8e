"""Native base noise: the generator, what decides a unit's draw, and the law of the draws."""

import numpy as np
import pytest
from scipy import special, stats

from mcdsl._graph.backends.native.code import Memory, Module
from mcdsl._graph.backends.native.function import library_of
from mcdsl._graph.backends.native.values import REAL, WORD
from mcdsl._graph.blocks import allocate
from mcdsl._kernel.native import noise, variates
from mcdsl._kernel.native.noise import NativeDraws
from mcdsl._kernel.native.sfc64 import Generators
from mcdsl._kernel.streams import Stream
from mcdsl._laws.base import Noise
from tests.support import FALSE_ALARM, Z_LIMIT

SUPPLIES = [Noise("normal"), Noise("uniform", (3,)), Noise("normal", (2, 3))]


def drawn(supplies, start, units, seed=1):
    inputs = [allocate(units, each.shape) for each in supplies]
    NativeDraws(supplies, Stream(seed))(inputs, start)
    return inputs


def on_words(write, words, results):
    """Runs `write(words, results)`, which are given to it as memory."""
    module = Module()
    code = module.function("test", 2)
    write(Memory.at(code.arguments[0], WORD), Memory.at(code.arguments[1], results.dtype))
    library_of(module.text()).function("test", 2)(words.ctypes.data, results.ctypes.data)
    return results


def test_each_lane_is_numpys_sfc64():
    states = np.random.default_rng(1).integers(2**64, size=(4, 4), dtype=np.uint64)
    states[3] = 7

    def write(words, results):
        lanes = Generators(words.code, [*(words.load(4 * k, 4) for k in range(3)), words.load(12)])
        with words.code.loop(0, 400, 4) as place:
            results.store(place, lanes.word())

    found = on_words(write, states, np.empty((100, 4), np.uint64))
    for lane, state in enumerate(states.T):
        reference = np.random.SFC64()
        reference.state = {**reference.state, "state": {"state": state.copy()}}
        np.testing.assert_array_equal(found[:, lane], reference.random_raw(100))


def box_muller(words, spare_state):
    def write(words, results):
        code = words.code
        with code.loop(0, count) as place:
            word = words.load(place, 1)

            def spare():
                return Generators(code, [word.like(each) for each in spare_state])

            pair = variates.normal_pair(variates.squared_radius(word, spare), word)
            for side, normal in enumerate(pair):
                results.store(2 * place + side, normal)

    count = len(words)
    return on_words(write, words, np.empty((count, 2), REAL))


def test_normals_are_box_mullers_of_their_words():
    words = np.random.default_rng(1).integers(2**44, 2**64, size=10_000, dtype=np.uint64)
    radius = np.sqrt(-2 * np.log(((words >> 32) + 0.5) * 2.0**-32))
    angle = np.pi * (((words & 2**31 - 1) + 0.5) * 2.0**-31 - 0.5 + (words >> 31 & 1))
    expected = radius[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])
    np.testing.assert_allclose(box_muller(words, [1] * 4), expected, rtol=0, atol=3e-10)


def test_normals_reach_further_than_numpys():
    """Its ziggurat ends at 12.3. A generator whose state is all zeros begins with tiny words."""
    assert np.abs(box_muller(np.array([2**30], np.uint64), [0] * 4)).max() > 13


def test_uniforms_stay_strictly_inside():
    def write(words, results):
        results.store(0, variates.uniform(words.load(0, 2)))

    ends = on_words(write, np.array([0, 2**64 - 1], np.uint64), np.empty(2))
    assert ends.tolist() == [2**-53, 1 - 2**-53]


@pytest.mark.parametrize("lanes", [2, 4, 8, 16])
def test_a_units_noise_depends_on_no_block_and_no_width(lanes, monkeypatch):
    whole = drawn(SUPPLIES, 0, 2**14)
    monkeypatch.setattr(noise, "noise_lanes", lambda: lanes)
    for start, units in [(0, 2**14), (5, 3), (8191, 4000), (4096, 64)]:
        for part, each in zip(drawn(SUPPLIES, start, units), whole, strict=True):
            np.testing.assert_array_equal(part, each[start : start + units])
    # Fewer inputs make longer tiles.
    np.testing.assert_array_equal(drawn(SUPPLIES[:1], 0, 2**14)[0], whole[0])


def test_the_refined_tail_depends_on_no_tile_and_no_width(monkeypatch):
    (whole,) = drawn(SUPPLIES[:1], 0, 2**23)
    unit = int(np.abs(whole).argmax())
    assert abs(whole[unit]) > np.sqrt(40 * np.log(2))
    monkeypatch.setattr(noise, "noise_lanes", lambda: 4)
    assert drawn(SUPPLIES, unit, 1)[0][0] == whole[unit]


def test_a_few_units_are_drawn_again_as_they_were():
    units, whole = np.array([9000, 3, 3, 4100]), drawn(SUPPLIES, 0, 2**14)
    again = NativeDraws(SUPPLIES, Stream(1)).tiles.of_units(units)
    for picked, each in zip(again, whole, strict=True):
        np.testing.assert_array_equal(picked, each[units])


def test_no_two_lanes_strips_inputs_or_seeds_share_a_value():
    parts = [
        drawn([Noise("uniform")] * 2, start, 2**15, seed)
        for seed, start in [(1, 0), (2, 0), (1, 2**40)]
    ]
    values = np.ravel(parts)
    assert len(np.unique(values)) == len(values)


def assert_standard_normal(blocks):
    """Each family of checks has the suite's false-alarm rate. Blocks are of 2^20 normals."""
    edges = np.concatenate(
        [[-np.inf, -5.5, -5.3, -5, -4.5], np.linspace(-4, 4, 33), [4.5, 5, 5.3, 5.5, np.inf]]
    )
    fine, draws = np.zeros(2000, int), NativeDraws(SUPPLIES[:1], Stream(1))
    counts, powers, block = np.zeros(len(edges) - 1, int), np.zeros(4), allocate(2**20, ())
    products, of_squares, apart = np.zeros((64, 64)), np.zeros((64, 64)), np.zeros(2)
    for place in range(blocks):
        draws([block], place * len(block))
        squares = block * block
        powers += block.sum(), squares.sum(), squares @ block, squares @ squares
        counts += np.histogram(block[squares > 16], edges)[0]
        if place % 16 == 0:
            fine += np.bincount((special.ndtr(block) * len(fine)).astype(int), minlength=len(fine))
        # The 16 lanes at four successive turns, which take in both halves of each pair.
        rows, centred = block.reshape(-1, 64), (squares - 1).reshape(-1, 64)
        products += rows.T @ rows
        of_squares += centred.T @ centred
        apart += (
            block[2**13 :] @ block[: -(2**13)],
            centred[128:].ravel() @ centred[:-128].ravel() / 2,
        )
    n = blocks * len(block)
    assert (
        np.abs((powers - n * np.array([0, 1, 0, 3])) / np.sqrt(n * np.array([1, 2, 15, 96]))).max()
        < Z_LIMIT + 0.3
    )
    assert stats.chisquare(fine).pvalue > FALSE_ALARM
    far = (edges[:-1] >= 4) | (edges[1:] <= -4)
    expected = n * np.diff(special.ndtr(edges))[far]
    chances = np.minimum(
        stats.poisson.cdf(counts[far], expected), stats.poisson.sf(counts[far] - 1, expected)
    )
    assert chances.min() > FALSE_ALARM / 2 / far.sum(), (counts[far], expected)
    above = np.triu_indices(64, 1)
    scores = np.concatenate([products[above], of_squares[above] / 2]) / np.sqrt(n / 64)
    assert np.abs(scores).max() < stats.norm.isf(FALSE_ALARM / 2 / len(scores))
    assert np.abs(apart).max() / np.sqrt(n) < Z_LIMIT + 0.2


def test_four_million_normals():
    assert_standard_normal(4)


@pytest.mark.sweep
def test_a_thousand_million_normals():
    assert_standard_normal(954)


def test_uniforms_are_even_and_independent():
    (values,) = drawn([Noise("uniform", (2,))], 0, 2**20)
    cells = (values * 32).astype(int) @ [32, 1]
    assert stats.chisquare(np.bincount(cells)).pvalue > FALSE_ALARM
