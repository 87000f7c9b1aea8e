"""The folder of generated pages. Only files that carry the stamp are ever replaced or removed."""

import contextlib
import os
import symtable
import urllib.parse
import warnings
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path

from attrs import frozen

from mcdsl._cli.gallery import markdown
from mcdsl._cli.gallery.page import Page, digest
from mcdsl._cli.gallery.stamp import MARK, facts_of, read_stored, read_text, staleness, stamped
from mcdsl._cli.recipes.decoding import read_source
from mcdsl._cli.recipes.errors import RecipeError, UsageError
from mcdsl._errors import McdslError

INDEX = "index.md"


def recipes_in(folder: Path) -> list[Path]:
    """The recipes in a folder. Other Python files, such as helper modules, are not run."""
    if not folder.is_dir():
        raise UsageError("There is no such folder. Name the folder that holds the recipes.")
    files = [each for each in folder.iterdir() if each.suffix.lower() == ".py" and each.is_file()]
    found = [each for each in files if not each.name.startswith((".", "_")) and _is_recipe(each)]
    if not found:
        raise UsageError("No file here defines `recipe`. `mcdsl new` writes a starter.")
    return sorted(found, key=lambda each: each.name)


def _is_recipe(path: Path) -> bool:
    """A file that cannot be parsed counts, so that it is reported."""
    with (
        contextlib.suppress(McdslError, SyntaxError, ValueError),
        warnings.catch_warnings(action="ignore"),
    ):
        names = symtable.symtable(read_source(path)[0], path.name, "exec")
        return "recipe" in names.get_identifiers() and names.lookup("recipe").is_local()
    return True


def page_name(recipe: Path) -> str:
    # Site generators take either of these for the folder's index.
    taken = recipe.stem.lower() in ("index", "readme")
    return f"{recipe.stem}{'-recipe' * taken}.md"


@frozen
class Gallery:
    """The output folder."""

    folder: Path

    def write(self, recipe: Path, page: Page) -> None:
        path = self.folder / page_name(recipe)
        plot, facts = path.with_suffix(".svg"), facts_of(page)
        self._require_ours(path)
        if page.svg is not None:
            self._require_ours(plot)
            svg = f"{page.svg}{MARK} -->\n"
            self._put(plot, svg)
            facts["plot"] = digest(svg)
        elif _is_our_plot(plot):
            plot.unlink()
        self._put(path, stamped(path.name, page.body(page.svg and plot.name), **facts))

    def fault(self, recipe: Path, page: Page) -> str | None:
        """What `--check` has against a recipe's page."""
        path = self.folder / page_name(recipe)
        plot = path.with_suffix(".svg")
        if (stored := read_stored(path)) is None:
            return _absence(path)
        if reason := staleness(stored, page, plot.name):
            return f"{path} is stale: {reason}."
        if stored.facts.get("plot") not in (None, digest(read_text(plot))):
            return f"{plot} {'was edited' if plot.exists() else 'is missing'}."
        return None

    def write_index(self, pages: Mapping[Path, Page | None]) -> None:
        self._require_ours(self.folder / INDEX)
        self._put(self.folder / INDEX, stamped(INDEX, _index(pages)))

    def index_fault(self, pages: Mapping[Path, Page | None]) -> str | None:
        path = self.folder / INDEX
        if (stored := read_stored(path)) is None:
            return _absence(path)
        return None if stored.body == _index(pages) else f"{path} is stale."

    def left_over(self, recipes: Collection[Path]) -> Iterator[tuple[Path, bool]]:
        """Generated files whose recipe is gone, and whether each is as it was written."""
        current = {INDEX, *map(page_name, recipes)}
        for path in sorted(self.folder.glob("*.md")):
            if path.name not in current and (stored := read_stored(path)) is not None:
                yield path, stored.untouched
                if _is_our_plot(plot := path.with_suffix(".svg")):
                    yield plot, stored.untouched

    def _require_ours(self, path: Path) -> None:
        ours = _is_our_plot(path) if path.suffix == ".svg" else read_stored(path) is not None
        if not ours and os.path.lexists(path):
            raise RecipeError(
                f"{path} was not written by `mcdsl docs`, and was left as it is. "
                "Move it, or choose another --out."
            )

    def _put(self, path: Path, text: str) -> None:
        # A page cut short would lose its stamp, and pass for a user's own.
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            draft = path.with_name(f".{path.name}.{os.getpid()}.tmp")
            try:
                draft.write_text(text, encoding="utf-8", errors="replace", newline="\n")
                draft.replace(path)
            finally:
                draft.unlink(missing_ok=True)
        except OSError as error:
            raise RecipeError(f"{path} cannot be written: {error.strerror}.") from None


def _is_our_plot(path: Path) -> bool:
    return read_text(path).endswith(f"{MARK} -->\n")


def _absence(path: Path) -> str:
    return f"{path} {'was not written by `mcdsl docs`' if path.exists() else 'is missing'}."


def _index(pages: Mapping[Path, Page | None]) -> str:
    lines = ["# Recipes", "", "| Recipe | About |", "| --- | --- |"]
    for recipe, page in pages.items():
        name = markdown.escape(recipe.stem)
        if page is None:
            lines.append(f"| {name} | This recipe failed. |")
        else:
            link = f"[{name}]({urllib.parse.quote(page_name(recipe))})"
            lines.append(f"| {link} | {page.summary} |")
    return "\n".join(lines) + "\n"
