"""The folders of `_exact` are layers, and its files form no circle."""

import ast
import graphlib
from pathlib import Path

import mcdsl._exact

ROOT = Path(mcdsl._exact.__file__).parent
LAYERS = ["errors", "numbers", "result", "quantity", "bounds", "quadrature", "algebra", "rules"]
LAYERS += ["witness", "routes"]
FILES = {".".join(p.relative_to(ROOT).with_suffix("").parts): p for p in ROOT.rglob("[a-z]*.py")}


def imports(path):
    froms = [n for n in ast.walk(ast.parse(path.read_text())) if isinstance(n, ast.ImportFrom)]
    names = [name for n in froms for a in n.names for name in (n.module, f"{n.module}.{a.name}")]
    return {name.removeprefix("mcdsl._exact.") for name in names} & set(FILES)


def test_imports_only_go_down():
    graph = {name: imports(path) for name, path in FILES.items()}
    graphlib.TopologicalSorter(graph).prepare()
    layer = {n: LAYERS.index(top) for n in FILES if (top := n.partition(".")[0]) in LAYERS}
    upwards = [(a, b) for a in layer for b in graph[a] if layer.get(b, 0) > layer[a]]
    assert set(layer.values()) == set(range(len(LAYERS)))
    assert not upwards
