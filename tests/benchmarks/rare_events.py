"""A rare event beside OpenTURNS, and a peak beside vegas."""

import time

import numpy as np

from mcdsl import Importance, Sobol
from tests.benchmarks.harness import interleaved, report
from tests.problems import PLANT_COVARIANCE, PLANT_PROPOSAL, REFERENCES, peak

RELATIVE_HALF_WIDTH = 0.005
PLANT, PEAK = REFERENCES["plant failure"], REFERENCES["peak"]


def openturns_sampling():
    """Importance sampling in OpenTURNS with its compiled model and its fastest block size."""
    import openturns as ot

    covariance = ot.CovarianceMatrix(np.array(PLANT_COVARIANCE))
    model = ot.SymbolicFunction(["a", "b", "c"], ["min(a, min(b, c))"])
    vector = ot.CompositeRandomVector(model, ot.RandomVector(ot.Normal([-3, -4, -5], covariance)))
    experiment = ot.ImportanceSamplingExperiment(ot.Normal([0, 0, 0], covariance))
    algorithm = ot.ProbabilitySimulationAlgorithm(
        ot.ThresholdEvent(vector, ot.Greater(), 0), experiment
    )
    algorithm.setBlockSize(10_000)
    algorithm.setMaximumOuterSampling(10**6)
    algorithm.setMaximumCoefficientOfVariation(RELATIVE_HALF_WIDTH / 1.96)
    algorithm.run()
    result = algorithm.getResult()
    return result.getProbabilityEstimate(), result.getOuterSampling() * result.getBlockSize()


def plant():
    seeds, seen = iter(range(10**6)), {}

    def ours(techniques):
        estimate = (PLANT.plain >> techniques).run(rel_tol=RELATIVE_HALF_WIDTH, seed=next(seeds))
        return estimate.value, estimate.n

    contestants = {
        "mcdsl": lambda: ours(PLANT_PROPOSAL >> Sobol()),
        "mcdsl, the proposal alone": lambda: ours(PLANT_PROPOSAL),
        "mcdsl, Importance() >> Sobol()": lambda: ours(Importance() >> Sobol()),
        "OpenTURNS": openturns_sampling,
    }
    recorded = {
        name: lambda name=name: seen.update({name: contestants[name]()}) for name in contestants
    }
    report(
        "plant_failure to ±0.5%; mcdsl is the same proposal with Sobol()",
        interleaved(recorded, rounds=5),
    )
    for name, (value, n) in seen.items():
        print(f"{name}: {value / PLANT.truth:.4f} of the truth from {n:,} evaluations")


def with_vegas(evaluations, seed):
    """Ten iterations as in its tutorial, which its weighted average combines."""
    import vegas

    rng = np.random.default_rng(seed)
    integrator = vegas.Integrator([(-1, 1), (0, 1), (0, 1), (0, 1)], ran_array_generator=rng.random)
    return integrator(vegas.lbatchintegrand(peak), nitn=10, neval=evaluations // 10).mean


def peaks(runs=12):
    contestants = {
        "vegas": with_vegas,
        "Importance()": lambda n, seed: (PEAK.plain >> Importance()).run(n, seed=seed).value,
        "Importance() >> Sobol()": lambda n, seed: (
            (PEAK.plain >> Importance() >> Sobol()).run(n, seed=seed).value
        ),
    }
    print(f"\nThe peak: real root-mean-square error over {runs} seeds\n")
    print(
        "| n | Contestant | Error | Seconds | Error·√seconds |\n| ---: | --- | ---: | ---: | ---: |"
    )
    for n in (10**4, 10**5, 10**6):
        for name, contestant in contestants.items():
            contestant(n, runs)
            began = time.perf_counter()
            errors = np.array([contestant(n, seed) for seed in range(runs)]) - PEAK.truth
            seconds, error = (time.perf_counter() - began) / runs, np.sqrt(np.mean(errors**2))
            print(
                f"| {n:,} | {name} | {error:.1e} | {seconds:.3f} | {error * seconds**0.5:.1e} |",
                flush=True,
            )


if __name__ == "__main__":
    plant()
    peaks()
