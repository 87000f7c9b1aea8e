"""The commands, their options and their help."""

import argparse
from pathlib import Path
from typing import Any

import mcdsl
from mcdsl._cli.values import positive, whole

_ABOUT = """\
Monte Carlo estimation from recipe files.

A recipe is a Python file whose name `recipe` is a pipeline, a dict of named
pipelines, or a function with keyword defaults that returns either."""
_START = """\
to start:
  mcdsl new call.py
  mcdsl run call.py

exit codes:
  0    done, perhaps with warnings
  1    a recipe or a run failed, or --check found a stale page
  2    the command line is wrong
  130  interrupted"""
_RUN_EXAMPLES = """\
examples:
  mcdsl run call.py -n 1e6 --seed 1
  mcdsl run call.py --set strike=110 --only plain --abs-tol 0.01 --json
  mcdsl run call.py -n 1e10 --only plain --checkpoint call.json"""


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="mcdsl",
        description=_ABOUT,
        epilog=_START,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"mcdsl {mcdsl.__version__}")
    commands = parser.add_subparsers(dest="command", title="commands", metavar="COMMAND")

    run = _command(commands, "run", "run a recipe and print its estimates", _RUN_EXAMPLES)
    _add_recipe(run)
    _add_run_options(run)

    explain = _command(commands, "explain", "show each estimator in words and formulas")
    _add_recipe(explain)
    explain.add_argument("--source", action="store_true", help="show the generated numpy code")
    _add_budget(explain, "the budget that pilot runs plan for", seed=0)

    new = _command(commands, "new", "write a starter recipe; overwrites nothing")
    new.add_argument("path", type=Path, metavar="FILE", help="the file to write, such as call.py")

    docs = _command(commands, "docs", "write an index and a Markdown page for each recipe")
    docs.add_argument("path", type=Path, metavar="FOLDER", help="a folder of recipes")
    docs.add_argument("--out", type=Path, metavar="FOLDER", required=True, help="where pages go")
    docs.add_argument(
        "--check", action="store_true", help="write nothing; fail if any page is out of date"
    )

    for command in (run, explain, new, docs):
        command.add_argument(
            "--traceback", action="store_true", help="show the whole stack of an error"
        )
    return parser


def _command(commands: Any, name: str, summary: str, epilog: str = "") -> argparse.ArgumentParser:
    parser: argparse.ArgumentParser = commands.add_parser(
        name,
        help=summary,
        description=f"{summary[0].upper()}{summary[1:]}.",
        epilog=epilog,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    return parser


def _add_recipe(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("path", type=Path, metavar="FILE", help="a recipe")
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="change a parameter of the recipe; may be repeated",
    )
    parser.add_argument(
        "--only",
        action="append",
        default=[],
        metavar="NAME",
        help="take only this pipeline; may be repeated",
    )


def _add_budget(parser: Any, meaning: str, seed: int | None) -> None:
    parser.add_argument(
        "-n", type=whole(1), metavar="N", help=f"{meaning}: 1e6, 1_000_000, 1,000,000 or 2^20"
    )
    parser.add_argument(
        "--seed",
        type=whole(0),
        default=seed,
        metavar="S",
        help=f"decides the numbers (default: {'a fresh one, printed' if seed is None else seed})",
    )


def _add_run_options(parser: argparse.ArgumentParser) -> None:
    goal = parser.add_argument_group("how far to run (by default, an answer at once)")
    _add_budget(goal, "evaluations for each pipeline, or their cap beside a tolerance", seed=None)
    goal.add_argument(
        "--abs-tol", type=positive(), metavar="E", help="stop at this half-width of the interval"
    )
    goal.add_argument(
        "--rel-tol", type=positive(), metavar="E", help="stop at this share of the value, as 0.01"
    )
    goal.add_argument(
        "--max-seconds", type=positive(), metavar="T", help="stop each pipeline after this long"
    )
    goal.add_argument(
        "--level",
        type=positive(below=1),
        default=0.95,
        metavar="P",
        help="the confidence level (default: 0.95)",
    )
    output = parser.add_argument_group("output")
    output.add_argument(
        "--json", action="store_true", help="print one JSON object, keyed by pipeline name"
    )
    output.add_argument(
        "--plot", type=Path, metavar="OUT", help="draw the results to a .png, .svg or .pdf file"
    )
    long = parser.add_argument_group("long runs")
    long.add_argument(
        "--checkpoint",
        type=Path,
        metavar="PATH",
        help="save progress here, and carry on from it; several pipelines get a file each",
    )
    long.add_argument("--workers", type=whole(1), metavar="W", help="threads (default: all cores)")
    long.add_argument(
        "--backend",
        choices=("auto", "numpy", "native"),
        default="auto",
        help="native is compiled, and needs mcdsl[native]; auto takes it for long runs",
    )
    long.add_argument(
        "--scheduler", metavar="ADDRESS", help="run on the Dask cluster with this scheduler"
    )
