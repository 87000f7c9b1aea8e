"""Outputs whose entries have labels: picking, printing, pandas and saved files."""

import json

import numpy as np
import pytest
from attrs import evolve

from mcdsl import ArgumentError, Map, Normal, Sample, load
from mcdsl._estimate.summary import Layout
from mcdsl._store.decoding import _layout

TICKS = (("cost", "<b>"), ("x", "y", "z"))


@pytest.fixture(scope="module")
def labelled():
    """Its values are close to 0, 1, ... 11."""
    estimate = (Sample(Normal(np.arange(12), 1e-3)) >> Map(lambda z: z)).run(n=100, seed=1)
    return evolve(estimate, layout=Layout(("first", "total"), ((2, 3),) * 2, (TICKS,) * 2))


def rounded(estimate):
    return np.round(estimate.value).tolist()


def test_entries_are_picked_by_label_or_by_number(labelled):
    total = labelled["total"]
    assert rounded(total) == [[6, 7, 8], [9, 10, 11]]
    assert total["cost"].names == total[0].names == ("x", "y", "z")
    assert total[:, "z"].names == ("cost", "<b>")
    assert total["cost"]["y"].value == total[0, 1].value == labelled["total", "cost", "y"].value
    assert rounded(labelled["y"]) == [1, 4, 7, 10]
    assert rounded(labelled["y"]["<b>"]["total"]) == rounded(labelled[10]) == 10
    assert rounded(total[[1, 0], 1:]) == [[10, 11], [7, 8]]
    for key in ("totl", ("total", "cst"), ("total", 0, 0, "x")):
        with pytest.raises(ArgumentError, match="There is no output"):
            labelled[key]


def test_labels_are_shown_and_saved(labelled, path):
    header, first, *_ = repr(labelled).splitlines()
    assert header.split() == ["first", "total"]
    assert first.startswith("cost, x ")
    assert first.count("±") == 2
    assert repr(labelled["total"]).startswith("[cost, x]")
    assert "&lt;b&gt;, z" in labelled._repr_html_()
    frame = labelled.to_pandas()
    assert frame.loc[("total", "cost", "y"), "high"] == labelled["total", 0, 1].ci()[1]
    assert list(labelled["total"]["cost"].to_pandas().index) == ["x", "y", "z"]
    for each in (labelled, labelled["total"]):
        each.save(path)
        assert repr(load(path)) == repr(each)
    with pytest.raises(ValueError, match="labels do not fit"):
        _layout({**json.loads(path.read_text()), "shapes": [[3, 2]]})


@pytest.mark.parametrize(
    ("function", "index"),
    [
        (lambda z: z[:, 0], [""]),
        (lambda z: z, [0, 1]),
        (lambda z: (z[:, 0], z), [0, 1, 2]),
        (lambda z: {"a": z[:, 0], "b": z}, ["a", "b[0]", "b[1]"]),
    ],
)
def test_any_estimate_converts_to_pandas(function, index):
    estimate = (Sample(Normal(size=2)) >> Map(function)).run(n=100, seed=1)
    assert list(estimate.to_pandas().index) == index
    assert list(estimate.to_pandas()["value"]) == list(np.ravel(estimate.value))
