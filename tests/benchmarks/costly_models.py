"""Rare failures of a model from 500 calls, beside OpenTURNS's FORM with importance sampling.

Nothing was tuned on these problems. Failure is g <= 0. Give a number of seeds as the argument.
"""

import math
import sys
import time
import warnings

import numpy as np

from mcdsl import Importance, LogNormal, Map, Model, Normal, ReliabilityWarning, Sample

CALLS = 500
LOG_SPREAD = math.sqrt(math.log(1.04))


def four_branches(u):
    gap = u[0] - u[1]
    return min(3 + 0.1 * gap**2 - abs(u[0] + u[1]) / math.sqrt(2), 6 / math.sqrt(2) - abs(gap))


def oscillator(x):
    mass, first, second, yields_at, duration, force = x
    frequency = math.sqrt((first + second) / mass)
    return 3 * yields_at - abs(2 * force * math.sin(frequency * duration / 2) / (first + second))


# g, the family of its inputs, their two parameters, and the probability.
PROBLEMS = {
    "Four branches": (four_branches, Normal, [0, 0], [1, 1], 4.457331e-3),
    "Oscillator": (
        oscillator,
        Normal,
        [1, 1, 0.1, 0.5, 1, 0.6],
        [0.05, 0.1, 0.01, 0.05, 0.2, 0.1],
        9.130976e-6,
    ),
    "Cubic": (
        lambda u: 0.5 * (u[0] - 2) ** 2 - 1.5 * (u[1] - 5) ** 3 - 3,
        Normal,
        [0, 0],
        [1, 1],
        2.8745376e-5,
    ),
    "Product": (
        lambda x: x[0] * x[1] - 146.14,
        Normal,
        [78064, 0.0104],
        [11710, 0.00156],
        1.4532947e-7,
    ),
    "Sum of lognormals": (
        lambda x: 40 + 0.6 * math.sqrt(40) - sum(x),
        LogNormal,
        [-(LOG_SPREAD**2) / 2] * 40,
        [LOG_SPREAD] * 40,
        1.98138e-3,
    ),
}


def ours(g, family, centres, spreads, seed):
    """The estimate, its 95% interval, and whether a doubt was raised."""
    pipeline = Sample(family(centres, spreads)) >> Model(g) >> Map(lambda g: g <= 0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ReliabilityWarning)
        estimate = (pipeline >> Importance()).run(n=CALLS, seed=seed)
    return estimate.value, *estimate.ci(), any(note.doubt for note in estimate.warnings)


def openturns(g, family, centres, spreads, seed):
    """FORM from the mean, and then the rest of the calls about its design point."""
    import openturns as ot

    ot.Log.Show(ot.Log.NONE)
    ot.RandomGenerator.SetSeed(seed)
    marginal = getattr(ot, family.__name__)
    law = ot.JointDistribution([marginal(*each) for each in zip(centres, spreads, strict=True)])
    model = ot.MemoizeFunction(ot.PythonFunction(len(centres), 1, lambda x: [g(x)]))
    output = ot.CompositeRandomVector(model, ot.RandomVector(law))
    solver = ot.AbdoRackwitz()
    # Just beside the mean, where the gradient of a symmetric problem is zero.
    solver.setStartingPoint(np.array(law.getMean()) + 0.01 * np.array(law.getStandardDeviation()))
    form = ot.FORM(solver, ot.ThresholdEvent(output, ot.LessOrEqual(), 0))
    form.run()
    sampling = ot.PostAnalyticalImportanceSampling(form.getResult())
    sampling.setMaximumOuterSampling(max(CALLS - len(g.calls), CALLS // 5))
    sampling.setMaximumCoefficientOfVariation(0)
    sampling.run()
    result = sampling.getResult()
    value, reach = result.getProbabilityEstimate(), result.getConfidenceLength(0.95) / 2
    return value, value - reach, value + reach, False


class Counted:
    def __init__(self, g):
        self.g, self.calls = g, []

    def __call__(self, x):
        self.calls.append(x)
        return self.g(x)


def main(seeds):
    print("| Problem | Inputs | Contestant | Calls | Error | Held | Held or warned | Seconds |")
    print("| --- | ---: | --- | ---: | ---: | ---: | ---: | ---: |")
    for name, (g, *law, truth) in PROBLEMS.items():
        for label, contestant in {"mcdsl": ours, "OpenTURNS": openturns}.items():
            models, began = [Counted(g) for _ in range(seeds)], time.process_time()
            rows = [contestant(model, *law, seed) for seed, model in enumerate(models)]
            values, low, high, warned = map(np.array, zip(*rows, strict=True))
            held = (low <= truth) & (truth <= high)
            print(
                f"| {name} | {len(law[1])} | {label} | {max(len(m.calls) for m in models)} "
                f"| {np.sqrt(np.mean((values / truth - 1) ** 2)):.1%} | {held.sum()} "
                f"| {(held | warned).sum()} | {(time.process_time() - began) / seeds:.2f} |",
                flush=True,
            )


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 40)
