"""One recipe's page in the gallery."""

import contextlib
import hashlib
import io
import urllib.parse
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from attrs import frozen

from mcdsl._cli.gallery import markdown
from mcdsl._cli.gallery.figure import figure_as_svg
from mcdsl._cli.recipes.decoding import read_source
from mcdsl._cli.recipes.expected import entry_for, truth_of
from mcdsl._cli.recipes.loading import Recipe, open_recipe
from mcdsl._cli.recipes.results import Result, common_expected, notes_of, table_of
from mcdsl._errors import ReliabilityWarning
from mcdsl._estimate.display.table import markdown_table

SEED = 1
RESULTS_HEADING = "## Results"
CODE_HEADING = "## Generated code"
_LONGEST_FORMULA = 700
_MOST_FORMULAS = 6
_HOW = {"symbolic": "derived", "numeric": "found by quadrature", "given": "given"}


@frozen(kw_only=True)
class Page:
    """A page in parts.

    Attributes:
        written: what follows from the recipe's text alone, and is the same on every machine.
        results: the table, with what the recipe printed and the warnings.
        details: the means and the generated code.
        source_digest: of the recipe and of the modules that it imports from its folder.
    """

    summary: str
    written: str
    results: str
    details: str
    source_digest: str
    runs: Sequence[Result]
    svg: str | None
    remark: str | None

    def body(self, plot_name: str | None) -> str:
        if plot_name is None:
            plot = "There is no plot, since matplotlib was not installed."
        else:
            plot = f"![The estimates with their intervals]({urllib.parse.quote(plot_name)})"
        return "\n\n".join([self.written, RESULTS_HEADING, self.results, plot, self.details]) + "\n"


def make_page(path: Path, with_plot: bool) -> Page:
    printed = io.StringIO()
    with (
        warnings.catch_warnings(action="ignore", category=ReliabilityWarning),
        contextlib.redirect_stdout(printed),
        open_recipe(path) as recipe,
    ):
        pipelines, expected = recipe.pipelines({}), recipe.expected({})
        # What functions print while they run depends on how they are traced and blocked.
        with contextlib.redirect_stdout(io.StringIO()):
            estimates = {name: each.run(seed=SEED) for name, each in pipelines.items()}
            runs = [
                Result(name, each, truth_of(entry_for(expected, name, pipelines), each))
                for name, each in estimates.items()
            ]
            code = {name: each.source(seed=SEED) for name, each in pipelines.items()}
            svg = figure_as_svg(runs) if with_plot else None
        return Page(
            summary=markdown.inline(recipe.prose.partition("\n\n")[0]),
            written=_written(recipe),
            results="\n\n".join(_results(runs, printed.getvalue())),
            details="\n\n".join([*_means(runs), *_code(code)]),
            source_digest=_source_digest(recipe),
            runs=runs,
            svg=svg,
            remark=recipe.remark,
        )


def _written(recipe: Recipe) -> str:
    title = f"# {markdown.escape(recipe.path.stem)}"
    parts = [title, markdown.prose(recipe.prose), "## Source"]
    return "\n\n".join([*filter(None, parts), markdown.fenced(recipe.source, "python")])


def _source_digest(recipe: Recipe) -> str:
    files = [Path(str(each.__file__)) for each in recipe.helpers() if each is not recipe.module]
    helpers = sorted(read_source(each)[0] for each in files if each.suffix == ".py")
    return digest("\0".join([recipe.source, *helpers]))


def digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:16]


def _results(runs: Sequence[Result], printed: str) -> Iterator[str]:
    expected = common_expected(runs)
    yield f"The intervals are at 95%, with seed {SEED}." + (
        f" The expected value is {expected}." if expected else ""
    )
    yield markdown_table(*table_of(runs, timed=False))
    if notes := notes_of(runs):
        yield "\n".join(f"- {markdown.escape(note)}" for note in notes)
    for run in runs:
        for table in run.estimate._tables:
            yield markdown.fenced(f"{run.name}:\n{table}", "text")
    if printed.strip():
        yield "The recipe prints:"
        yield markdown.fenced(printed, "text")


def _means(runs: Sequence[Result]) -> Iterator[str]:
    shown = dict.fromkeys(
        f"The mean of {markdown.code(control.name)} is {_HOW[control.mean.method]}:\n\n"
        + _formulas(control.mean)
        for run in runs
        for control in run.estimate.controls
    )
    if shown:
        yield "## Exact means"
        yield from shown


def _formulas(mean: Any) -> str:
    import sympy

    values = np.ravel(mean.value)
    listed = mean.expr.tolist() if hasattr(mean.expr, "tolist") else mean.expr
    expressions = np.ravel(np.array(listed, dtype=object)).tolist()
    if len(expressions) != len(values):
        expressions = [None] * len(values)
    lines = []
    for place, (value, expression) in enumerate(zip(values, expressions, strict=True)):
        if place == _MOST_FORMULAS:
            lines.append(f"There are {len(values) - place} more.")
            break
        number = sympy.latex(sympy.Float(f"{value:.10g}", 10))
        exact = "" if expression is None else sympy.latex(expression)
        if not exact or len(exact) > _LONGEST_FORMULA:
            right = rf"\approx {number}"
        elif expression.is_Integer or expression.is_Float:
            right = f"= {exact}"
        else:
            right = rf"= {exact} \approx {number}"
        index = f"_{{{place + 1}}}" if np.ndim(mean.value) else ""
        lines.append(markdown.formula(rf"\operatorname{{E}}[C{index}] {right}"))
    return "\n\n".join(lines)


def _code(sources: dict[str, str]) -> Iterator[str]:
    yield CODE_HEADING
    for name, source in sources.items():
        if len(sources) > 1:
            yield f"### {markdown.escape(name)}"
        yield markdown.fenced(source, "python")
