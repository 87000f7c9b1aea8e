"""Code without what cannot change its result: docstrings, messages, waits and checks."""

import ast
import functools
import linecache
import warnings
from collections.abc import Iterator
from types import CodeType
from typing import Any

from attrs import frozen

from mcdsl._store.own_code import code_within

_REPORTS = frozenset({"print", "pprint", "sleep", "warn", "log", "debug", "info", "warning"})
_REPORTS |= {"error", "exception", "critical"}
_CHANGES = frozenset({"append", "extend", "add", "update", "setdefault", "pop", "clear", "fill"})
_Key = tuple[str, int]


@frozen
class Pruned:
    """`written` names what the code writes to, which is its working memory and no setting."""

    code: CodeType
    written: frozenset[str] = frozenset()


@functools.lru_cache(maxsize=1024)
def pruned(code: CodeType, filename: str) -> Pruned:
    """The code is left whole where its source is gone, or is no longer what was compiled."""
    originals, found = _pruned_file("".join(linecache.getlines(filename)))
    key = (code.co_name, code.co_firstlineno)
    return found[key] if code in originals and key in found else Pruned(code)


@functools.lru_cache(maxsize=16)
def _pruned_file(source: str) -> tuple[frozenset[CodeType], dict[_Key, Pruned]]:
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(source)
            originals = frozenset(code_within(_compiled(tree)))
            pruner = _Pruner()
            codes = code_within(_compiled(ast.fix_missing_locations(pruner.visit(tree))))
    except (SyntaxError, ValueError, RecursionError):
        return frozenset(), {}
    by_key = {(each.co_name, each.co_firstlineno): each for each in codes}
    return originals, {
        key: Pruned(by_key[key], written)
        for key, written in pruner.written.items()
        if key in by_key
    }


def _compiled(tree: Any) -> CodeType:
    code: CodeType = compile(tree, "<pruned>", "exec", dont_inherit=True)
    return code


class _Pruner(ast.NodeTransformer):
    def __init__(self) -> None:
        self.written: dict[_Key, frozenset[str]] = {}
        self._may_catch = False

    def visit_FunctionDef(self, node: ast.FunctionDef) -> ast.AST:
        line = min([node.lineno, *(each.lineno for each in node.decorator_list)])
        self.written[node.name, line] = frozenset(_written(node))
        return self.generic_visit(node)

    def generic_visit(self, node: ast.AST) -> ast.AST:
        # Where an error may be caught, raising it is one more way to choose a result.
        outer = self._may_catch
        self._may_catch |= isinstance(node, ast.Try) and bool(node.handlers)
        super().generic_visit(node)
        for name in ("body", "orelse"):
            if isinstance(statements := getattr(node, name, None), list):
                kept = [each for each in statements if not self._is_idle(each)]
                setattr(node, name, kept or [ast.Pass()] * (name == "body"))
        self._may_catch = outer
        return node

    def _is_idle(self, statement: ast.stmt) -> bool:
        if any(isinstance(each, ast.NamedExpr) for each in ast.walk(statement)):
            return False
        match statement:
            case ast.Pass() | ast.Expr(ast.Constant()):
                return True
            case ast.Raise() | ast.Assert():
                return not self._may_catch
            case ast.If(body=[ast.Pass()], orelse=[]):
                return True
            case ast.Expr(ast.Call(ast.Name(name) | ast.Attribute(attr=name), keywords=keywords)):
                return name in _REPORTS and all(each.arg != "out" for each in keywords)
        return False


def _written(function: ast.FunctionDef) -> Iterator[str]:
    """What it rebinds outside itself, and the containers that it fills, by their last name."""
    is_setting_up = function.name in ("__init__", "__post_init__", "__attrs_post_init__")
    for node in ast.walk(function):
        match node:
            case ast.Global(names) | ast.Nonlocal(names):
                yield from names
            case ast.Attribute(attr=name, ctx=ast.Store()) if not is_setting_up:
                yield name
            case ast.Subscript(target, ctx=ast.Store()) | ast.keyword("out", target):
                yield _last_name(target)
            case ast.Call(ast.Attribute(target, method)) if method in _CHANGES:
                yield _last_name(target)


def _last_name(node: ast.expr) -> str:
    while isinstance(node, ast.Subscript):
        node = node.value
    return str(getattr(node, "id", None) or getattr(node, "attr", ""))
