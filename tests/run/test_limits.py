"""Each stated limit is refused by name, and stands in the docs as it does in the code."""

import numpy as np
import pytest

from mcdsl import (
    Antithetic,
    ControlVariate,
    LimitError,
    Map,
    Normal,
    Pipeline,
    PostStratify,
    Sample,
    Sobol,
    Stratify,
    load,
)
from mcdsl._limits import LIMITS
from tests.kinds import Z
from tests.run.scripts import ROOT


def vector(size):
    return Sample(Normal(size=size))


def flipping(place):
    return Antithetic(lambda z: z * np.where(np.arange(10) == place, -1, 1))


def sparse_file(size, path):
    with path.open("wb") as file:
        file.truncate(size)
    return path


OVER = {
    "values in one draw": lambda k, path: vector(k).run(),
    "stages": lambda k, path: Pipeline([Z, *[Map(abs)] * k]),
    "outputs": lambda k, path: vector(k).run(),
    "controls": lambda k, path: (
        vector(k) >> Map(lambda z: z[:, 0]) >> ControlVariate(lambda z: z, mean=0)
    ).run(),
    "mirrors": lambda k, path: Pipeline([vector(10), *map(flipping, range(k))]).run(),
    "strata": lambda k, path: (Z >> Stratify(k)).run(),
    "groups": lambda k, path: (Z >> PostStratify(np.sign, dict.fromkeys(range(k), 1 / k))).run(),
    "replicates": lambda k, path: Sobol(k),
    "Sobol dimensions": lambda k, path: (vector(k) >> Map(lambda z: z[:, 0]) >> Sobol()).run(),
    "moments": lambda k, path: (vector(100) >> Stratify(k // 100**2 + 1)).run(n=1e6),
    "evaluations": lambda k, path: Z.run(n=k),
    "workers": lambda k, path: Z.run(workers=k),
    "bytes in a saved run": lambda k, path: load(sparse_file(k, path)),
}


@pytest.mark.parametrize("what", LIMITS)
def test_one_over_the_limit_is_refused(what, path):
    with pytest.raises(LimitError, match=f"{what} is over the limit of {LIMITS[what]:,}"):
        OVER[what](LIMITS[what] + 1, path)


def test_the_docs_state_every_limit():
    page = (ROOT / "docs" / "long-runs.md").read_text("utf-8").lower()
    assert all(f"| {what.lower()} | {size:,} |" in page for what, size in LIMITS.items())
