"""How the files in version_2/ were made: `python -m tests.store.make_version_2`.

They stand for the files that users hold, so they are never made again. This script writes only a
file that is missing.
"""

import functools
import json
import math
from pathlib import Path

import numpy as np
from scipy import stats

import mcdsl as m
from mcdsl import Map, load, merge
from tests.kinds import KINDS, Z
from tests.store import make_version_1
from tests.support import doubts_allowed

FOLDER = Path(__file__).with_name("version_2")
INDEX = FOLDER / "expected.json"
NAMED = KINDS["named"][0]


def spiked(width):
    return Z >> Map(lambda z: z + (np.abs(np.asarray(z) - 1) < width))


def run_named(seed, n=2**13, **options):
    return NAMED.run(n=n, seed=seed, **options)


def claims(rng):
    return rng.exponential(2.0, size=rng.poisson(3)).sum()


def sag(load):
    return math.exp(load / 4)


SUM = m.Sample(a=m.Normal(), b=m.Normal(0, 2)) >> Map(lambda a, b: a + b)
PAIR = m.Sample(m.Joint(m.GaussianCopula(0.5), a=m.Normal(), b=m.Normal()))
FAR = stats.norm.isf(1e-4)
NEW_KINDS = {
    "quantile": (Z >> m.Quantile([0.5, 0.9]), stats.norm.ppf([0.5, 0.9])),
    "shortfall": (Z >> m.Shortfall(1 - 1e-4) >> m.Importance(), stats.norm.pdf(FAR) / 1e-4),
    "spread": (Z >> m.CDF(1) >> m.Std() >> m.Stratify(), [stats.norm.cdf(1), 1]),
    "indices": (SUM >> m.Sensitivity(), [0.2, 0.8, 0.2, 0.8]),
    "joint": (PAIR >> Map(lambda a, b: a * b), 0.5),
    "hierarchy": (m.Sample(m.Normal(0, m.Uniform(1, 2))) >> Map(np.square), 7 / 3),
    "compound": (m.Sample(m.Compound(m.Poisson(3), m.Uniform())), 1.5),
    "script": (m.Simulate(lambda rng: rng.normal(1, 1) ** 2), 2),
    "simulator": (m.Simulate(claims), 6),
}
"""A pipeline and its true value, for what version 1 had no name for."""
MODEL = m.Sample(load=m.Normal()) >> m.Model(sag)

MAKERS = {
    **make_version_1.MAKERS,
    "pooled": lambda: run_named(1, n=2**15, resume=merge(run_named(1), run_named(3))),
    "upgraded": lambda: run_named(1, n=2**15, resume=load(make_version_1.FOLDER / "named.json")),
    "native": lambda: run_named(1, backend="native"),
    "long_seed": lambda: run_named(3**70),
    "spiked": lambda: spiked(1e-9).run(n=2**13, seed=1),
    "edited": lambda: spiked(1e-9).run(n=2**14, resume=spiked(2e-9).run(n=2**13, seed=1)),
    **{name: functools.partial(each.run, 2**11, seed=1) for name, (each, _) in NEW_KINDS.items()},
    # It leaves model.json.calls too.
    "model": lambda: MODEL.run(n=40, seed=1, checkpoint=FOLDER / "model.json"),
}


def described(estimate):
    covariance = estimate._covariance
    return {
        "ci": np.asarray(estimate.ci()).tolist(),
        "covariance": None if covariance is None else covariance.tolist(),
        "backend": estimate.backend,
        "seed": str(estimate.seed),
        "notes": [note.code for note in estimate._notes],
    }


def main():
    FOLDER.mkdir(exist_ok=True)
    expected = json.loads(INDEX.read_text()) if INDEX.exists() else {}
    for name, make in MAKERS.items():
        if not (path := FOLDER / f"{name}.json").exists():
            with doubts_allowed():
                estimate = make()
            estimate.save(path)
            expected[name] = described(estimate)
    INDEX.write_text(json.dumps(expected, indent=1) + "\n")


if __name__ == "__main__":
    main()
