"""Auto() beside plain Monte Carlo and the best hand-written stack, pilots' time included."""

import statistics
import sys

import numpy as np

from mcdsl import Auto
from tests.problems import OTHERS, REFERENCES
from tests.support import doubts_allowed

N = 2**20
SEEDS = range(3)


def main(names):
    problems = {**REFERENCES, **OTHERS}
    print("| Problem | Auto() chose | Seconds | Times plain | Times the best stack |")
    print("| --- | --- | ---: | ---: | ---: |")
    over_plain, over_best = [], []
    for name in names or problems:
        problem = problems[name]
        pipelines = [problem.plain >> each for each in (Auto(), *problem.stacks)] + [problem.plain]
        with doubts_allowed():
            for pipeline in pipelines:
                pipeline.run(n=2**14, seed=99)
            runs = list(
                zip(*([p.run(n=N, seed=seed) for p in pipelines] for seed in SEEDS), strict=True)
            )
        auto, *stacks, plain = runs
        # Plain Monte Carlo sees no hit of a rare event, so its variance comes from the formula.
        rare = 0 < problem.truth < 1e-4
        variance = problem.truth * (1 - problem.truth) if rare else plain[0].variance
        over_plain.append(efficiency(auto) * variance / N * seconds(plain))
        over_best.append(efficiency(auto) / max(map(efficiency, stacks)))
        print(
            f"| {name} | {kinds(auto[0])} | {seconds(auto):.3f} | {over_plain[-1]:.2g} | "
            f"{over_best[-1]:.2g} |",
            flush=True,
        )
    near = np.count_nonzero(np.array(over_best) > 1 / 3)
    print(f"\nMedian over plain {statistics.median(over_plain):.3g}, least {min(over_plain):.2g}.")
    print(f"Within 3 times of the best stack on {near} of {len(over_best)}.")


def seconds(estimates):
    return statistics.median(each.seconds for each in estimates)


def efficiency(estimates):
    return 1 / (statistics.median(each.stderr for each in estimates) ** 2 * seconds(estimates))


def kinds(estimate):
    added = [repr(stage) for stage in estimate.pipeline.stages[1:] if repr(stage) in estimate.plan]
    if "coefficient=" in estimate.plan:
        return "the exact mean"
    return (
        ", ".join(text.partition("(")[0] + " (fitted)" * ("fitted" in text) for text in added)
        or "nothing"
    )


if __name__ == "__main__":
    main(sys.argv[1:])
