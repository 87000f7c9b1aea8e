import pytest

from mcdsl._cli import main
from tests.cli.samples import Outcome


@pytest.fixture
def mcdsl(capfd):
    """Run the command in this process."""

    def run(*arguments):
        try:
            code = main([str(each) for each in arguments])
        except SystemExit as exit:
            code = exit.code
        return Outcome(code, *capfd.readouterr())

    return run


@pytest.fixture
def write(tmp_path):
    def write_file(text, name="sample.py", encoding="utf-8"):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(text.encode(encoding))
        return path

    return write_file
