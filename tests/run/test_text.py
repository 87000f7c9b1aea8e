"""What is printed suits the stream's encoding, and holds nothing that a terminal would obey."""

import contextlib
import io

import numpy as np
import pytest

from mcdsl import (
    ControlVariate,
    Delta,
    FunctionError,
    Map,
    Normal,
    Sample,
    compare,
    coverage,
    load,
)
from tests.kinds import Z

pytestmark = pytest.mark.filterwarnings("ignore::mcdsl.ReliabilityWarning")

NAME = "a\x1b]0;title\x07\x1b[2J\x9b1m\rb"


@contextlib.contextmanager
def printing_in(encoding):
    stream = io.TextIOWrapper(io.BytesIO(), encoding)
    with contextlib.redirect_stdout(stream):
        yield stream
    stream.seek(0)


def test_every_kind_prints_under_a_legacy_code_page(kind):
    with printing_in("cp1252") as stream:
        estimate = kind[0].run(n=2**14, seed=1, workers=1)
        print(estimate.explain(), estimate.warnings, estimate)
    assert "n = " in stream.read()


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_names_and_formulas_are_spelt_out(encoding):
    pipeline = Z >> Map(lambda z: {"σ": z**2, "雨": z > 9})
    with printing_in(encoding) as stream:
        print(estimate := pipeline.run(n=100, seed=1), estimate.warnings, *estimate.warnings)
        print((Z >> Delta(np.exp)).explain(), compare({"λ": pipeline}, n=100))
        print(coverage(pipeline, [1, 0], runs=2, n=100))
    text = stream.read()
    assert all(word in text for word in ("sigma", "\\u96e8", "sqrt(grad g", "lamda"))


def test_escapes_in_names_stay_text(path, capsys):
    def function(**inputs):
        return {NAME: inputs[NAME] > 9, "z": inputs[NAME]}

    def control(**inputs):
        return inputs[NAME]

    def failing(z):
        raise ValueError(NAME)

    function.__name__ = control.__name__ = NAME
    pipeline = Sample(**{NAME: Normal()}) >> Map(function) >> ControlVariate(control, mean=0)
    estimate = pipeline.run(n=100, seed=1, progress=True)
    estimate.save(path)
    with pytest.raises(FunctionError) as caught:
        (Z >> Map(failing)).run()
    shown = [estimate, load(path), estimate.plan, estimate.explain(), *estimate.warnings]
    shown += [pipeline, pipeline.explain(), pipeline.source(), caught.value]
    shown += [compare({NAME: pipeline}, n=100), coverage(pipeline, [0, 0], runs=2, n=100)]
    for text in [*map(str, shown), capsys.readouterr().err]:
        assert not set(text) & set("\x1b\x07\x9b\r"), ascii(text)
    assert estimate.names[0] == NAME
    assert "a\\x1b]0;title" in repr(estimate)
