"""Files of format version 1 go on opening, resuming and merging, whatever the streams become."""

import json

import numpy as np
import pytest

from mcdsl import Map, SavedRunError, load, merge
from tests.kinds import KINDS
from tests.store.make_version_1 import FOLDER, INDEX, MAKERS
from tests.support import assert_agrees

pytestmark = pytest.mark.filterwarnings("ignore::mcdsl.ReliabilityWarning")

RESUMABLE = {
    **KINDS,
    "merged": KINDS["plain"],
    "tolerance": KINDS["sobol"],
    "interrupted": KINDS["plain"],
}


@pytest.mark.parametrize("name", MAKERS)
def test_it_opens_with_the_interval_that_it_had(name):
    path = FOLDER / f"{name}.json"
    assert json.loads(path.read_text())["version"] == 1
    np.testing.assert_allclose(load(path).ci(), json.loads(INDEX.read_text())[name], rtol=1e-9)


@pytest.mark.parametrize("name", RESUMABLE)
def test_it_resumes_and_merges(name):
    (pipeline, truth), saved = RESUMABLE[name], load(FOLDER / f"{name}.json")
    resumed = pipeline.run(n=4 * saved.n, resume=saved)
    assert 2 * saved.n < resumed.n <= 4 * saved.n
    assert_agrees(resumed, np.array(truth))
    if name != "data":
        assert_agrees(merge(saved, pipeline.run(n=2**14, seed=2)), np.array(truth))


def test_an_edit_is_still_refused():
    with pytest.raises(SavedRunError, match="different things"):
        (KINDS["plain"][0] >> Map(lambda y: 1.0001 * y)).run(
            1e5, resume=load(FOLDER / "plain.json")
        )
