"""`mcdsl run`."""

import argparse
import contextlib
import json
import re
import warnings
import zlib
from pathlib import Path
from typing import Any

from mcdsl._cli.cluster import cluster
from mcdsl._cli.gallery.figure import check_plot_path, save_figure
from mcdsl._cli.printing import print_results
from mcdsl._cli.recipes.expected import truth_of
from mcdsl._cli.recipes.loading import Recipe, open_recipe
from mcdsl._cli.recipes.results import Result, as_json, with_truths
from mcdsl._cli.selection import Selection, select
from mcdsl._cli.status import Status, report
from mcdsl._cli.terminal import output_to_stderr, say, tell
from mcdsl._errors import McdslError, ReliabilityWarning
from mcdsl._estimate.estimate import Estimate
from mcdsl._run.entry import checked_seed
from mcdsl._studies.compare import uninterrupted, warm_up


def command(options: argparse.Namespace) -> Status:
    if options.plot is not None:
        check_plot_path(options.plot)
    with contextlib.ExitStack() as stack:
        # Warnings are printed with the results.
        stack.enter_context(warnings.catch_warnings(action="ignore", category=ReliabilityWarning))
        diversion = output_to_stderr if options.json else contextlib.nullcontext
        with diversion():
            recipe = stack.enter_context(open_recipe(options.path))
            selection = select(recipe, options)
            results, status = _run_all(recipe, selection, options)
        if options.json:
            say(json.dumps({each.name: as_json(each) for each in results}, indent=2))
        elif results:
            print_results(results)
        if results and options.plot is not None and status != Status.INTERRUPTED:
            with diversion():
                save_figure(results, options.path.stem, options.plot)
    if status == Status.INTERRUPTED:
        subject = "The same command" if options.checkpoint else "A run with --checkpoint PATH"
        tell(f"Interrupted. {subject} carries on where it stopped.")
    return status


def _run_all(
    recipe: Recipe, selection: Selection, options: argparse.Namespace
) -> tuple[list[Result], Status]:
    """Run each pipeline. One that fails, or a wrong `expected`, loses no other result."""
    seed = checked_seed(options.seed)
    results: list[Result] = []
    status = Status.DONE
    with cluster(options.scheduler) as executor:
        try:
            for name, pipeline in selection.pipelines.items():
                try:
                    estimate = _run(name, selection, options, seed, executor)
                except (Exception, SystemExit) as error:
                    status = report(error, options, selection.label(name), pipeline)
                    continue
                results.append(Result(name, estimate, truth_of(None, estimate)))
                uninterrupted(estimate)
        except KeyboardInterrupt:
            status = Status.INTERRUPTED
    try:
        return with_truths(results, recipe.expected(selection.settings), selection.names), status
    except Exception as error:
        error.add_note("The results are not compared with `expected`.")
        return results, max(status, report(error, options))


def _run(
    name: str, selection: Selection, options: argparse.Namespace, seed: int, executor: Any
) -> Estimate:
    pipeline, checkpoint = selection.pipelines[name], options.checkpoint
    if len(selection.pipelines) > 1:
        checkpoint = checkpoint and _own_checkpoint(checkpoint, name)
        # As in `compare`, imports and derived means stay out of the times.
        with contextlib.suppress(McdslError):
            warm_up(pipeline)
    return pipeline.run(
        options.n,
        # A checkpoint brings its own seed.
        seed=options.seed if checkpoint and checkpoint.exists() else seed,
        abs_tol=options.abs_tol,
        rel_tol=options.rel_tol,
        level=options.level,
        max_seconds=options.max_seconds,
        workers=options.workers,
        backend=options.backend,
        executor=executor,
        checkpoint=checkpoint,
    )


def _own_checkpoint(path: Path, name: str) -> Path:
    """run.json becomes run.NAME.json, with a checksum where the name is unfit for a file."""
    safe = re.sub(r"[^a-z0-9_]+", "-", name.lower()).strip("-")[:40]
    tag = safe if safe == name else f"{safe}-{zlib.crc32(name.encode(errors='replace')):08x}"
    return path.with_name(f"{path.stem}.{tag}{path.suffix}")
