"""Sobol indices of Ishigami's function beside scipy's, from the same number of evaluations."""

import warnings

import numpy as np
from scipy import stats

from mcdsl import Auto, ReliabilityWarning, Sensitivity, Sobol
from tests.benchmarks.harness import interleaved
from tests.stages.targets.indices import ISHIGAMI, ISHIGAMI_INDICES, ishigami

EVALUATIONS, SEEDS = 5120, 40


def ours(pipeline):
    def run(seed):
        estimate = pipeline.run(EVALUATIONS, seed=seed)
        return estimate.value, *estimate.ci()

    return run


def scipys(seed):
    laws = [stats.uniform(-np.pi, 2 * np.pi)] * 3
    found = stats.sobol_indices(
        func=lambda x: ishigami(*x), n=EVALUATIONS // 5, dists=laws, rng=seed
    )
    errors = found.bootstrap(n_resamples=199)
    ends = [each.confidence_interval for each in (errors.first_order, errors.total_order)]
    return np.r_[found.first_order, found.total_order], *np.hstack(ends)


def main():
    indices = ISHIGAMI >> Sensitivity()
    contestants = {
        "`Sensitivity() >> Auto()`": ours(indices >> Auto()),
        "`Sensitivity() >> Sobol()`": ours(indices >> Sobol()),
        "`Sensitivity()`": ours(indices),
        "`scipy.stats.sobol_indices`, 199 resamples": scipys,
    }
    seconds = interleaved({name: lambda run=run: run(0) for name, run in contestants.items()}, 3)
    print("| | RMS error | Mean half-width | Intervals that held | Seconds |")
    print("| --- | ---: | ---: | ---: | ---: |")
    for name, run in contestants.items():
        value, low, high = np.stack([run(seed) for seed in range(SEEDS)], axis=1)
        error = np.sqrt(np.mean(np.square(value - ISHIGAMI_INDICES)))
        held = np.mean((low <= ISHIGAMI_INDICES) & (high >= ISHIGAMI_INDICES))
        width = np.mean(high - low) / 2
        print(f"| {name} | {error:.2g} | {width:.2g} | {held:.0%} | {seconds[name]:.2g} |")


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore", category=ReliabilityWarning):
        main()
