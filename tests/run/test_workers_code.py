"""Workers run the caller's current code and globals, even where only rare draws can tell."""

import importlib
import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor

import pytest

from mcdsl import ArgumentError, Map
from mcdsl._run.executors import by_value
from tests.kinds import Z, bits
from tests.run.scripts import local_client

SETTINGS = "LIMIT = 2.5\nTABLE = {'limit': 2.5}\n"
MODEL = """
import dataclasses, functools, importlib, threading
import numpy as np
from . import settings

LIMIT = 2.5
LOCK = threading.Lock()

def by_global(z):
    return np.asanyarray(z) > LIMIT

def by_attribute(z):
    return np.asanyarray(z) > settings.LIMIT

def by_entry(z):
    return np.asanyarray(z) > settings.TABLE["limit"]

def by_text(z):
    return np.asanyarray(z) > getattr(settings, "limit".upper())

def by_import(z):
    import PACKAGE.settings
    return np.asanyarray(z) > PACKAGE.settings.LIMIT

def by_relative_import(z):
    from .settings import LIMIT
    return np.asanyarray(z) > LIMIT

def by_import_module(z):
    return np.asanyarray(z) > importlib.import_module("PACKAGE.settings").LIMIT

@functools.lru_cache(maxsize=0)
def limit(depth):
    return limit(depth - 1) if depth else LIMIT

def by_cached(z):
    return np.asanyarray(z) > limit(2)

def beside_a_lock(z):
    with LOCK:
        return np.asanyarray(z) > LIMIT

@dataclasses.dataclass
class Part:
    scale: float = 1.0
    def __call__(self, z):
        return self.scale * np.asanyarray(z) > LIMIT

by_class = Part()

def exceeds():
    return DRAWS > LIMIT

def by_assignment(z):
    from . import model
    with LOCK:
        model.DRAWS = np.asanyarray(z)
        return model.exceeds()

class Solver:
    def __init__(self):
        self.lock, self.limit = threading.Lock(), 2.5

SOLVER = Solver()

def by_solver(z):
    with SOLVER.lock:
        return np.asanyarray(z) > SOLVER.limit

def alone(function, lock=threading.Lock()):
    @functools.wraps(function)
    def wrapper(z):
        with lock:
            return function(z)
    return wrapper

@alone
def by_decorated(z):
    return np.asanyarray(z) > LIMIT

@functools.singledispatch
def dispatched(z):
    return z > LIMIT

def by_dispatch(z):
    return dispatched(np.asanyarray(z))

FOREIGN = threading.Event()
FOREIGN.limit = 2.5

def by_foreign(z):
    return np.asanyarray(z) > FOREIGN.limit
"""
ROUTES = [
    *("by_global", "by_attribute", "by_entry", "by_text", "by_import", "by_relative_import"),
    *("by_import_module", "by_cached", "beside_a_lock", "by_class", "by_assignment"),
    *("by_solver", "by_decorated", "by_dispatch"),
]


@pytest.fixture(scope="module")
def packages(tmp_path_factory):
    """One package of the user's own and one that is installed, by name."""
    models, before = {}, list(sys.path)
    for name, folder in (("own_model", "source"), ("installed_model", "site-packages")):
        package = tmp_path_factory.mktemp(name) / folder / name
        package.mkdir(parents=True)
        files = {"__init__": "", "settings": SETTINGS, "model": MODEL.replace("PACKAGE", name)}
        for file, source in files.items():
            (package / f"{file}.py").write_text(source)
        sys.path.append(str(package.parent))
        models[name] = importlib.import_module(f"{name}.model")
    yield models
    sys.path[:] = before
    for name in [each for each in sys.modules if each.partition(".")[0] in models]:
        del sys.modules[name]


@pytest.fixture(
    scope="module",
    params=["spawn", *(pytest.param(each, marks=pytest.mark.sweep) for each in ("fork", "dask"))],
)
def executor(request, packages):
    if request.param == "dask":
        with local_client(1) as client:
            yield client
        return
    with ProcessPoolExecutor(1, multiprocessing.get_context(request.param)) as pool:
        yield pool


def assert_follows(model, route, executor):
    for limit in (3.0, 3.5):
        model.SOLVER.limit = limit
        model.LIMIT = model.settings.LIMIT = model.settings.TABLE["limit"] = limit
        pipeline = Z >> Map(getattr(model, route))
        there = pipeline.run(n=2**17, seed=1, executor=executor)
        assert bits(there) == bits(pipeline.run(n=2**17, seed=1, workers=1))
        assert not there.warnings


@pytest.mark.mostly_sweep
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("route", ROUTES)
def test_an_edited_value_reaches_workers(route, packages, executor):
    assert_follows(packages["own_model"], route, executor)


@pytest.mark.parametrize("route", ["by_global", "by_attribute", "by_entry", "by_class"])
def test_an_installed_package_is_sent_whole_where_it_differs(route, packages, executor):
    assert_follows(packages["installed_model"], route, executor)


def test_an_edited_function_reaches_workers(packages, executor, monkeypatch):
    model = packages["own_model"]
    assert_follows(model, "by_cached", executor)
    monkeypatch.setattr(model, "limit", lambda depth: 3.2)
    assert_follows(model, "by_cached", executor)


def test_a_class_that_is_sent_leaves_other_copies_alone(packages, monkeypatch):
    model, copies = packages["own_model"], []
    for limit in (1.0, 3.0):
        monkeypatch.setattr(model, "LIMIT", limit)
        copies.append(by_value.loads(by_value.Pickler((), {}).dumps(model.by_class))[0])
    monkeypatch.setattr(model, "LIMIT", 5.0)
    assert [each([2, 4, 6]).sum() for each in (*copies, model.by_class)] == [3, 2, 1]


def test_an_object_that_cannot_travel_is_used_only_if_it_is_the_same_there(
    packages, executor, monkeypatch
):
    model = packages["own_model"]
    assert_follows(model, "by_foreign", executor)
    monkeypatch.setattr(model.FOREIGN, "limit", 3.0)
    with pytest.raises(ArgumentError, match=r"own_model\.model\.FOREIGN is otherwise"):
        (Z >> Map(model.by_foreign)).run(n=2**17, executor=executor)
