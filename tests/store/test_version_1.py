"""Files of format version 1 go on opening, resuming and merging, whatever the streams become."""

import json

import numpy as np
import pytest

from mcdsl import Map, SavedRunError, load, merge
from tests.kinds import KINDS, Z, payoff, terminal
from tests.store.make_version_1 import FOLDER, INDEX, MAKERS
from tests.store.make_version_1_forms import FORMS, PIPELINES
from tests.support import assert_agrees, codes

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


@pytest.mark.parametrize("name", PIPELINES)
def test_a_function_is_known_again_however_it_is_seen_and_its_edit_is_refused(name):
    make, saved = PIPELINES[name], load(FORMS / f"{name}.json")
    assert json.loads((FORMS / f"{name}.json").read_text())["version"] == 1
    resumed = make(1).run(n=4000, resume=saved, workers=1)
    merged = merge(saved, make(1).run(n=2000, seed=2, workers=1))
    assert resumed.n == merged.n == 4000
    assert "function-edited" not in codes(resumed) | codes(merged)
    with pytest.raises(SavedRunError, match="different things"):
        make(1.01).run(n=4000, resume=saved)


@pytest.mark.parametrize(
    ("name", "pipeline"),
    [
        ("opaque", Z >> Map(np.abs)),
        ("plain", Z >> Map(lambda z: payoff(np.asanyarray(z)))),
        ("plain", Z >> Map(terminal) >> Map(lambda s: np.fmax(s - 100, 0) / np.exp(0.05))),
    ],
    ids=["traced since", "opaque since", "another form"],
)
def test_it_does_not_matter_whether_or_how_the_function_is_traced(name, pipeline):
    saved = load(FOLDER / f"{name}.json")
    assert_agrees(pipeline.run(n=2 * saved.n, resume=saved), KINDS[name][1])
    assert not merge(saved, pipeline.run(n=2**14, seed=2)).warnings
