"""`mcdsl explain`."""

import argparse
import textwrap

from mcdsl._cli.recipes.loading import open_recipe
from mcdsl._cli.selection import select
from mcdsl._cli.status import Status, report
from mcdsl._cli.terminal import output_to_stderr, say


def command(options: argparse.Namespace) -> Status:
    status, sections = Status.DONE, []
    with output_to_stderr(), open_recipe(options.path) as recipe:
        selection = select(recipe, options)
        if not options.source:
            values = {**recipe.parameters, **selection.settings}
            listed = ", ".join(f"{name}={value!r}" for name, value in values.items())
            sections += [recipe.prose, listed and f"Parameters: {listed}"]
        for name, pipeline in selection.pipelines.items():
            heading = f"{name} = {pipeline!r}"
            try:
                if options.source:
                    code = pipeline.source(options.n, seed=options.seed)
                    sections.append(f"{textwrap.indent(heading, '# ')}\n{code.rstrip()}")
                else:
                    steps = pipeline.explain(options.n, seed=options.seed)
                    sections.append(f"{heading}\n{textwrap.indent(steps, '  ')}")
            except Exception as error:
                status = report(error, options, selection.label(name), pipeline)
    say("\n\n".join(filter(None, sections)))
    return status
