"""Files of format version 2 go on opening, resuming and merging."""

import json
import math
import shutil

import numpy as np
import pytest

from mcdsl import Map, SavedRunError, load, merge
from mcdsl._graph.tracing import capture
from tests.kinds import KINDS, SINCE_TRACED
from tests.store import make_version_1
from tests.store.make_version_2 import FOLDER, INDEX, MAKERS, MODEL, NEW_KINDS, described, spiked
from tests.support import assert_agrees, codes

pytestmark = pytest.mark.filterwarnings("ignore::mcdsl.ReliabilityWarning")

RESUMABLE = {
    **KINDS,
    **NEW_KINDS,
    **dict.fromkeys(["merged", "interrupted"], KINDS["plain"]),
    **dict.fromkeys(["pooled", "upgraded", "long_seed", "native"], KINDS["named"]),
    "tolerance": KINDS["sobol"],
}


@pytest.mark.parametrize("name", MAKERS)
def test_it_opens_with_what_it_had(name):
    path = FOLDER / f"{name}.json"
    assert json.loads(path.read_text())["version"] == 2
    found, expected = described(load(path)), json.loads(INDEX.read_text())[name]
    for key in ("ci", "covariance"):
        numbers = [np.array(each.pop(key), float) for each in (found, expected)]
        np.testing.assert_allclose(*numbers, rtol=1e-9)
    assert found == expected


@pytest.mark.parametrize("name", RESUMABLE)
def test_it_resumes_and_merges(name):
    (pipeline, truth), saved = RESUMABLE[name], load(FOLDER / f"{name}.json")
    resumed = pipeline.run(n=4 * saved.n, resume=saved, workers=1)
    assert 2 * saved.n < resumed.n <= 4 * saved.n
    assert (resumed._covariance is None) == (name == "upgraded")
    assert_agrees(resumed, np.array(truth))
    if name != "data":
        assert_agrees(merge(saved, pipeline.run(n=2**14, seed=2, workers=1)), np.array(truth))


def test_a_model_goes_on_from_its_checkpoint_and_its_calls(tmp_path):
    for name in ("model.json", "model.json.calls"):
        shutil.copy(FOLDER / name, tmp_path)
    estimate = MODEL.run(n=100, seed=1, checkpoint=tmp_path / "model.json")
    assert_agrees(estimate, math.exp(1 / 32))
    kept, now = ((each / "model.json.calls").read_bytes() for each in (FOLDER, tmp_path))
    assert now.startswith(kept)
    assert now.count(b'"outputs"') == estimate.n == 100


def test_an_edit_is_still_refused_or_doubted(monkeypatch):
    with pytest.raises(SavedRunError, match="different things"):
        (KINDS["plain"][0] >> Map(lambda y: 1.0001 * y)).run(
            1e5, resume=load(FOLDER / "plain.json")
        )
    saved = load(FOLDER / "spiked.json")
    assert codes(spiked(1e-9).run(n=2**14, resume=saved)) == set()
    # Code is marked only where it is called as it is, which this was when it was saved.
    monkeypatch.setattr(capture, "may_trace", lambda function: False)
    assert codes(spiked(1e-9).run(n=2**14, resume=saved)) == set()
    assert codes(spiked(3e-9).run(n=2**14, resume=saved)) == {"function-edited"}


@pytest.mark.parametrize("name", SINCE_TRACED)
@pytest.mark.parametrize("folder", [make_version_1.FOLDER, FOLDER], ids=["1", "2"])
def test_a_function_that_has_come_to_be_traced_resumes_with_no_doubt(name, folder):
    pipeline, saved = SINCE_TRACED[name], load(folder / f"{name}.json")
    resumed = pipeline.run(n=2 * saved.n, resume=saved, workers=1)
    assert "as it is" not in (pipeline.stages[0] >> pipeline.stages[1]).explain()
    assert resumed.n > saved.n
    assert not resumed.warnings
    assert_agrees(resumed, KINDS[name][1])
