"""What `--set` and `--only` pick from a recipe."""

import argparse
from typing import Any

from attrs import frozen

from mcdsl._cli.recipes.errors import UsageError
from mcdsl._cli.recipes.loading import LONE_NAME, Recipe
from mcdsl._cli.terminal import tell, wrapped
from mcdsl._cli.values import settings_from
from mcdsl._errors import suggest
from mcdsl._pipeline.pipeline import Pipeline


@frozen
class Selection:
    """`names` are all the recipe's pipelines, and `pipelines` those that were asked for."""

    settings: dict[str, Any]
    names: list[str]
    pipelines: dict[str, Pipeline]

    def label(self, name: str) -> str | None:
        """The name, unless the recipe is one pipeline that has none of its own."""
        return None if self.names == [LONE_NAME] else name


def select(recipe: Recipe, options: argparse.Namespace) -> Selection:
    if recipe.remark:
        tell(wrapped(f"note: {recipe.path}: {recipe.remark}"))
    settings = settings_from(options.set, recipe.parameters)
    pipelines = recipe.pipelines(settings)
    for name in options.only:
        if name not in pipelines:
            raise UsageError(f"--only: there is no pipeline {name!r}. {suggest(name, pipelines)}")
    asked = {name: pipelines[name] for name in options.only or pipelines}
    return Selection(settings, list(pipelines), asked)
