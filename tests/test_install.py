"""mcdsl installed with no extras, outside the checkout, on each Python that can be found.

These tests fetch the dependencies. They use uv where it is on the path, since it is quicker.
"""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import Z_LIMIT, black_scholes

pytestmark = pytest.mark.sweep
ROOT = Path(__file__).parents[1]
UV = shutil.which("uv")
SCRIPTS = "Scripts" if os.name == "nt" else "bin"


def run(*command, cwd=None, code=0):
    outside = ("PYTHONPATH", "GIT_DIR", "GIT_INDEX_FILE", "GIT_WORK_TREE")
    variables = {name: value for name, value in os.environ.items() if name not in outside}
    done = subprocess.run(
        list(map(str, command)), cwd=cwd, env=variables, capture_output=True, text=True, timeout=600
    )
    assert done.returncode == code, done.stdout + done.stderr
    return done


def find_python(version):
    if version == f"{sys.version_info.major}.{sys.version_info.minor}":
        return sys.executable
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
    for path in [*pyenv.glob(f"versions/{version}.*/bin/python"), shutil.which(f"python{version}")]:
        if path and subprocess.run([path, "-V"], capture_output=True).returncode == 0:
            return path
    pytest.skip(f"Python {version} was not found")


@pytest.fixture(scope="module")
def project(tmp_path_factory):
    """A copy of what is needed to build, with any changes not yet committed."""
    folder = tmp_path_factory.mktemp("project")
    shutil.copytree(ROOT / "mcdsl", folder / "mcdsl", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, folder)
    return folder


@pytest.fixture(scope="module")
def wheel(project, tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    builder = [UV, "build", "--python", sys.executable] if UV else [sys.executable, "-m", "build"]
    run(*builder, "-o", folder, cwd=project)
    return next(folder.glob("*.whl"))


@pytest.fixture(scope="module")
def git_url(project):
    identity = ["-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for step in (["init"], ["add", "."], ["commit", "--no-verify", "--no-gpg-sign", "-m", "Test"]):
        run("git", *identity, *step, cwd=project)
    return f"git+{project.as_uri()}"


@pytest.mark.parametrize(
    ("version", "source"),
    [
        ("3.11", "wheel"),
        ("3.11", "git_url"),
        ("3.12", "wheel"),
        ("3.13", "wheel"),
        ("3.13", "git_url"),
    ],
)
def test_the_installed_command(version, source, request, tmp_path):
    home, requirement = tmp_path / "venv", request.getfixturevalue(source)
    python, mcdsl = home / SCRIPTS / "python", home / SCRIPTS / "mcdsl"
    run(find_python(version), "-m", "venv", *["--without-pip"] * bool(UV), home)
    installer = [UV, "pip", "install", "-p", python] if UV else [python, "-m", "pip", "install"]
    run(*installer, requirement)
    work = tmp_path / "my work"
    work.mkdir()

    run(mcdsl, "new", "call.py", cwd=work)
    done = run(mcdsl, "run", "call.py", "--seed", "1", "--json", cwd=work)
    assert done.stderr == ""
    for entry in json.loads(done.stdout).values():
        assert abs(entry["value"] - black_scholes()) < Z_LIMIT * entry["stderr"]

    for option, extra in (("--plot=a.png", "plot"), ("--scheduler=unused", "dask")):
        assert f"mcdsl[{extra}]" in run(mcdsl, "run", "call.py", option, cwd=work, code=1).stderr
    assert "no plots" in run(python, "-m", "mcdsl", "docs", ".", "--out", "out", cwd=work).stderr
    assert (work / "out" / "call.md").exists()
    assert any(home.glob("**/site-packages/mcdsl/py.typed"))
