import warnings
from collections import Counter

import pytest
from hypothesis import HealthCheck, settings

from mcdsl._plan import lowering
from tests.kinds import KINDS

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=100,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Of a test marked `mostly_sweep`, all cases but one in five go to the sweep."""
    seen = Counter()
    for item in items:
        if item.get_closest_marker("mostly_sweep"):
            if seen[item.function] % 5:
                item.add_marker(pytest.mark.sweep)
            seen[item.function] += 1


@pytest.fixture(params=KINDS)
def kind(request):
    """A pipeline and its true value, for each kind of run."""
    # Now and then this doubt is raised about a sound run; here only its numbers matter.
    warnings.filterwarnings("ignore", r"\[heavy-tails\]")
    return KINDS[request.param]


@pytest.fixture
def small_blocks(monkeypatch):
    """So that a short run has many blocks."""
    monkeypatch.setattr(lowering, "_block_units", lambda unit: 2**12)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.json"
