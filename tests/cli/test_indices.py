"""Sobol indices on the command line and in the gallery."""

import html
import json

import pytest

RECIPE = '''"""A sum."""
from mcdsl import *
mean = Sample(load=Normal(), wind=Normal(0, 2)) >> Map(lambda load, wind: load + wind)
recipe = {"shares": mean >> Sensitivity(), "mean": mean}
expected = {"shares": {"first": [0.2, 0.8], "total": [0.2, 0.8]}}
'''


def test_run_labels_the_indices(mcdsl, write):
    shown = json.loads(mcdsl("run", write(RECIPE), "--seed", 1, "--json").out)["shares"]
    assert shown["outputs"] == ["first[load]", "first[wind]", "total[load]", "total[wind]"]
    assert max(map(abs, shown["distance"])) < 5


@pytest.mark.sweep
def test_the_gallery_draws_them_beside_a_mean(mcdsl, write, tmp_path):
    folder, out = write(RECIPE, "recipes/sum.py").parent, tmp_path / "gallery"
    assert mcdsl("docs", folder, "--out", out).code == 0
    assert "total[wind]" in html.unescape((out / "sum.md").read_text("utf-8"))
    figure = (out / "sum.svg").read_text("utf-8")
    assert "share of the variance" in figure
    assert "evaluations" in figure
