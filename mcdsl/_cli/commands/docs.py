"""`mcdsl docs`."""

import argparse
from collections.abc import Mapping
from pathlib import Path

from mcdsl._cli.gallery.folder import INDEX, Gallery, page_name, recipes_in
from mcdsl._cli.gallery.page import Page, make_page
from mcdsl._cli.recipes.errors import UsageError
from mcdsl._cli.status import Status, report
from mcdsl._cli.terminal import say, tell, wrapped
from mcdsl._errors import MissingExtraError, import_extra


def command(options: argparse.Namespace) -> Status:
    recipes = recipes_in(options.path)
    if options.out.exists() and not options.out.is_dir():
        raise UsageError(f"--out {options.out} is a file. Name a folder.")
    gallery = Gallery(options.out)
    with_plots = not options.check and _can_plot()
    pages: dict[Path, Page | None] = {}
    for recipe in recipes:
        try:
            page = make_page(recipe, with_plots)
            if page.remark:
                tell(wrapped(f"note: {recipe}: {page.remark}"))
            if not options.check:
                gallery.write(recipe, page)
                say(f"Wrote {options.out / page_name(recipe)}")
            pages[recipe] = page
        except (Exception, SystemExit) as error:
            report(error, options, path=recipe)
            pages[recipe] = None
    sound = _check(gallery, pages, options) if options.check else _finish(gallery, pages)
    if failed := [recipe.name for recipe, page in pages.items() if page is None]:
        tell(f"{len(failed)} of {len(pages)} recipes failed: {', '.join(failed)}")
    return Status.DONE if sound and not failed else Status.FAILED


def _can_plot() -> bool:
    try:
        import_extra("matplotlib", "plot")
    except MissingExtraError as error:
        tell(wrapped(f"note: The pages get no plots. {error}"))
        return False
    return True


def _finish(gallery: Gallery, pages: Mapping[Path, Page | None]) -> bool:
    for path, untouched in list(gallery.left_over(pages)):
        if untouched:
            path.unlink()
            say(f"Removed {path}")
        else:
            tell(f"note: {path} has no recipe, but was kept since its page was edited or renamed.")
    gallery.write_index(pages)
    say(f"Wrote {gallery.folder / INDEX}")
    return True


def _check(
    gallery: Gallery, pages: Mapping[Path, Page | None], options: argparse.Namespace
) -> bool:
    found = [gallery.fault(recipe, page) for recipe, page in pages.items() if page is not None]
    found += [f"{path} is left over: it has no recipe." for path, _ in gallery.left_over(pages)]
    if None not in pages.values():
        found.append(gallery.index_fault(pages))
    for fault in filter(None, found):
        tell(fault)
    if any(found):
        tell(f"To bring the pages up to date: mcdsl docs {options.path} --out {options.out}")
    elif None not in pages.values():
        say(f"The pages in {options.out} are up to date.")
    return not any(found)
