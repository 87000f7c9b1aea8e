"""No package holds a circle of imports, counting those inside functions."""

import ast
import graphlib
from pathlib import Path

import pytest

import mcdsl

ROOT = Path(mcdsl.__file__).parent
PACKAGES = sorted(path.parent.name for path in ROOT.glob("*/__init__.py"))


def imported_names(node, package):
    """All that `node` may import as it runs, which leaves out imports for the type checker."""
    children = ast.iter_child_nodes(node)
    if isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        above = package[: len(package) + 1 - node.level] if node.level else ()
        yield from (".".join(filter(None, [*above, node.module, each.name])) for each in node.names)
    elif isinstance(node, ast.If) and ast.unparse(node.test).endswith("TYPE_CHECKING"):
        children = node.orelse
    for child in children:
        yield from imported_names(child, package)


def circle(folder, root):
    """Modules under `folder` that import each other in a circle, or an empty list."""
    places = {path: path.relative_to(root).with_suffix("").parts for path in folder.rglob("*.py")}
    modules = {".".join(parts).removesuffix(".__init__"): path for path, parts in places.items()}
    graph = {}
    for module, path in modules.items():
        names = imported_names(ast.parse(path.read_text("utf-8")), places[path][:-1])
        sources = {name if name in modules else name.rpartition(".")[0] for name in names}
        graph[module] = sorted(sources & modules.keys() - {module})
    try:
        graphlib.TopologicalSorter(graph).prepare()
    except graphlib.CycleError as error:
        return error.args[1][::-1]
    return []


@pytest.mark.parametrize("package", PACKAGES)
def test_no_circle_of_imports(package):
    found = circle(ROOT / package, ROOT.parent)
    assert not found, " imports ".join(found)


@pytest.mark.parametrize(
    ("text", "closes"),
    [
        ("import top.first", True),
        ("from top import first", True),
        ("def late():\n    from top.first import thing", True),
        ("from ..first import thing", True),
        ("if TYPE_CHECKING:\n    import top.first", False),
        ("import numpy", False),
    ],
)
def test_every_kind_of_import_can_close_a_circle(tmp_path, text, closes):
    (tmp_path / "top/inner").mkdir(parents=True)
    (tmp_path / "top/first.py").write_text("from top.inner.second import thing")
    (tmp_path / "top/inner/second.py").write_text(text)
    assert bool(circle(tmp_path / "top", tmp_path)) == closes
