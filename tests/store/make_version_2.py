"""How the files in version_2/ were made: `python -m tests.store.make_version_2`.

They stand for the files that users hold, so they are never made again. This script writes only a
file that is missing.
"""

import json
from pathlib import Path

import numpy as np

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


MAKERS = {
    **make_version_1.MAKERS,
    "pooled": lambda: run_named(1, n=2**15, resume=merge(run_named(1), run_named(3))),
    "upgraded": lambda: run_named(1, n=2**15, resume=load(make_version_1.FOLDER / "named.json")),
    "native": lambda: run_named(1, backend="native"),
    "long_seed": lambda: run_named(3**70),
    "spiked": lambda: spiked(1e-9).run(n=2**13, seed=1),
    "edited": lambda: spiked(1e-9).run(n=2**14, resume=spiked(2e-9).run(n=2**13, seed=1)),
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
