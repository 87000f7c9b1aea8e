import math
import sys

import pytest

import mcdsl as library
from mcdsl import Antithetic, Map, Pipeline, Sample, Uniform
from tests.cli.samples import IMPORTS, LONE, SQUARE

PLAIN = Sample(Uniform()) >> Map(lambda u: 3.0 * u**2)
NAMED = f"{IMPORTS}recipe = Sample(Uniform()) >> Map(lambda u: {{'a': u, 'b': 2 * u}})\n"


def test_json_holds_the_numbers_that_the_library_gives(mcdsl, write):
    result = mcdsl("run", write(SQUARE), "-n", "1e4", "--seed", 7, "--json")
    assert (result.code, list(result.json)) == (0, ["plain", "mirrored"])
    direct = (PLAIN >> Antithetic()).run(10_000, seed=7)
    entry = result.json["mirrored"]
    assert (entry["value"], entry["stderr"]) == (direct.value, direct.stderr)
    assert (entry["ci"], entry["n"], entry["seed"]) == (list(direct.ci()), 10_000, 7)
    assert entry["warnings"] == []
    assert entry["distance"] == pytest.approx((direct.value - 1) / direct.stderr)


def test_the_printed_seed_repeats_the_run(mcdsl, write):
    path = write(SQUARE)
    first, second = (mcdsl("run", path, "--json").json["mirrored"] for _ in range(2))
    again = mcdsl("run", path, "--json", "--seed", first["seed"], "--only", "mirrored").json
    assert list(again) == ["mirrored"]
    assert again["mirrored"]["value"] == first["value"] != second["value"]


def test_json_is_alone_on_stdout_whatever_the_recipe_prints(mcdsl, write):
    noisy = f"{LONE}import os\nprint('from Python')\nos.write(1, b'from below')\n"
    result = mcdsl("run", write(noisy), "--json")
    assert list(result.json) == ["recipe"]
    assert "from Python" in result.err
    assert "from below" in result.err


def test_json_is_strict_and_carries_warnings(mcdsl, write):
    path = write(f"{IMPORTS}recipe = Sample(Normal()) >> Map(lambda z: z > 9)")
    result = mcdsl("run", path, "--json")
    entry = result.json["recipe"]
    assert (result.code, entry["value"], entry["variance_ratio"]) == (0, 0, None)
    assert [note["code"] for note in entry["warnings"]] == ["no-hits"]
    assert entry["ci"][1] == pytest.approx(-math.log(0.025) / entry["n"], rel=1e-3)


def test_the_table_shows_the_distance_from_expected(mcdsl, write):
    path = write(SQUARE.replace("= 1.0", "= (1.1, 0.01)"))
    result = mcdsl("run", path, "-n", 10_000, "--seed", 1)
    direct = PLAIN.run(10_000, seed=1)
    distance = (direct.value - 1.1) / math.hypot(direct.stderr, 0.01)
    assert f"{distance:+.1f} se" in result.row("plain")
    assert "seed 1; expected 1.1" in result.out


def test_the_gain_compares_only_pipelines_with_one_target(mcdsl, write):
    apart = f"{IMPORTS}recipe = {{'a': Sample(Uniform()), 'b': Sample(Uniform(0, 9))}}"
    assert "gain" not in mcdsl("run", write(apart)).out
    assert "gain" in mcdsl("run", write(SQUARE.replace("expected", "unknown"))).out


@pytest.mark.parametrize("n", ["1e4", "1E4", "10_000", "10,000", "10 000", "10000.0", "10^4"])
def test_n_as_people_write_it(mcdsl, write, n):
    assert mcdsl("run", write(LONE), "-n", n, "--json").json["recipe"]["n"] == 10_000


@pytest.mark.parametrize(
    "option",
    [f"-n={n}" for n in ("0", "-5", "2.5", "1,5", "10,00", "100.000", "nan", "inf", "1e999999")]
    + ["--seed=-1", "--abs-tol=0", "--rel-tol=0,01", "--level=95", "--workers=0"],
)
def test_a_bad_number_is_a_usage_error(mcdsl, write, option):
    result = mcdsl("run", write(LONE), option)
    assert (result.code, result.out) == (2, "")
    assert f"{option.partition('=')[2]!r} is not" in result.err


@pytest.mark.parametrize(("option", "value"), [("--abs-tol", "0.004"), ("--rel-tol", "0.4%")])
def test_tolerances(mcdsl, write, option, value):
    entry = mcdsl("run", write(SQUARE), option, value, "--seed", 1, "--json").json["plain"]
    assert 0.003 < (entry["ci"][1] - entry["ci"][0]) / 2 <= 0.004 * max(1, entry["value"])


def test_expected_holds_only_at_the_defaults_unless_it_is_a_function(mcdsl, write):
    def plain(text, scale):
        options = ["--set", f"scale={scale}", "--seed", 1, "--json"]
        return mcdsl("run", write(text), *options).json["plain"]

    assert plain(SQUARE, 6)["value"] == pytest.approx(2 * plain(SQUARE, 3)["value"])
    assert "expected" not in plain(SQUARE, 6)
    assert plain(SQUARE, 3)["expected"] == 1
    assert plain(SQUARE.replace("= 1.0", "= lambda scale: scale / 3"), 6)["expected"] == 2


@pytest.mark.parametrize(
    ("default", "text", "seen"),
    [
        ("1", "1e3", "1000"),
        ("1", "110.5", "110.5"),
        ("1.0", " -2 ", "-2.0"),
        ("True", "false", "False"),
        ("'call'", "put", "'put'"),
        ("'call'", "007", "'007'"),
        ("(1, 2)", "3,4", "(3, 4)"),
        ("np.ones(2)", "[1.5, 2]", "array([1.5, 2. ])"),
        ("None", "0.5", "0.5"),
    ],
)
def test_a_setting_is_read_like_its_default(mcdsl, write, default, text, seen):
    path = write(f"{IMPORTS}def recipe(x={default}):\n print(repr(x))\n return Sample(Uniform())")
    assert mcdsl("run", path, "--set", f"x={text}").out.splitlines()[0] == seen


def test_a_grouped_number_is_not_taken_for_a_tuple(mcdsl, write):
    path = write(f"{IMPORTS}def recipe(cap=None):\n return Sample(Uniform())")
    assert mcdsl("run", path, "--set", "cap=1,000").code == 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--set", "scael=2"], "Did you mean 'scale'?"),
        (["--set", "scale"], "scale=VALUE"),
        (["--set", "scale=1,5"], "not a number"),
        (["--set", "scale=nan"], "not a number"),
        (["--only", "mirored"], "Did you mean 'mirrored'?"),
        (["--plot", "out.xyz"], ".png"),
        (["--plot", "no/such/folder/out.png"], "no folder"),
    ],
)
def test_a_mistaken_option_gets_its_fix(mcdsl, write, arguments, message):
    result = mcdsl("run", write(SQUARE), *arguments)
    assert (result.code, result.out) == (2, "")
    assert message in result.err


@pytest.mark.parametrize(
    ("recipe", "expected", "read"),
    [
        (LONE, "__import__('sympy').Rational(1, 2)", 0.5),
        (LONE, "[0.5, 0.1]", 0.5),
        (NAMED, "{'b': 1}", [None, 1]),
        (NAMED, "[0.5, 1]", [0.5, 1]),
        (NAMED, "{'recipe': {'a': (0.5, 0.1), 'b': 1}}", [0.5, 1]),
    ],
)
def test_the_forms_of_expected(mcdsl, write, recipe, expected, read):
    result = mcdsl("run", write(f"{recipe}expected = {expected}"), "--json")
    assert result.json["recipe"]["expected"] == read


@pytest.mark.parametrize("expected", ["'half'", "{'c': 1}", "(0.5, 1)", "[1, 2, 3]", "lambda: 1/0"])
def test_a_faulty_expected_is_reported_and_loses_no_result(mcdsl, write, expected):
    result = mcdsl("run", write(f"{NAMED}expected = {expected}"), "--json")
    assert (result.code, result.json["recipe"]["outputs"]) == (1, ["a", "b"])
    assert "expected" in result.err


def test_one_failing_pipeline_loses_no_other(mcdsl, write):
    text = "u = Sample(Uniform())\nrecipe = {'bad': u >> Map(lambda u: u.mean()), 'good': u}"
    result = mcdsl("run", write(IMPORTS + text), "--json")
    assert (result.code, list(result.json)) == (1, ["good"])
    assert "pipeline 'bad'" in result.err


def test_an_interrupt_keeps_the_finished_results(mcdsl, write, monkeypatch):
    run = Pipeline.run

    def interrupt_the_second(pipeline, *arguments, **options):
        if isinstance(pipeline.stages[-1], Antithetic):
            raise KeyboardInterrupt
        return run(pipeline, *arguments, **options)

    monkeypatch.setattr(Pipeline, "run", interrupt_the_second)
    result = mcdsl("run", write(SQUARE), "--json")
    assert (result.code, list(result.json)) == (130, ["plain"])


def test_each_pipeline_carries_on_from_its_own_checkpoint(mcdsl, write, tmp_path):
    arguments = ["run", write(SQUARE), "--json", "--checkpoint", tmp_path / "run.json"]
    first = mcdsl(*arguments, "-n", 20_000).json
    second = mcdsl(*arguments, "-n", 50_000).json
    for name in first:
        assert second[name]["seed"] == first[name]["seed"]
        assert library.load(tmp_path / f"run.{name}.json").n == second[name]["n"] == 50_000


@pytest.mark.parametrize(
    ("recipe", "name", "start"),
    [(SQUARE, "a.png", b"\x89PNG"), (LONE, "a.svg", b"<?xml"), (NAMED, "a.pdf", b"%PDF")],
)
def test_plot(mcdsl, write, tmp_path, recipe, name, start):
    assert mcdsl("run", write(recipe), "-n", 1000, "--plot", tmp_path / name).code == 0
    assert (tmp_path / name).read_bytes().startswith(start)


@pytest.mark.parametrize(
    ("module", "option", "extra"),
    [
        ("matplotlib.backend_bases", "--plot=a.png", "plot"),
        ("distributed", "--scheduler=unused", "dask"),
    ],
)
def test_a_missing_extra_says_how_to_install_it(mcdsl, write, monkeypatch, module, option, extra):
    monkeypatch.setitem(sys.modules, module, None)
    result = mcdsl("run", write(LONE), option)
    assert (result.code, result.out) == (1, "")
    assert f"mcdsl[{extra}]" in result.err
