"""From the command line to an exit code."""

import importlib
import os
import sys
from collections.abc import Sequence

from mcdsl._cli.parser import build_parser
from mcdsl._cli.status import Status, report
from mcdsl._cli.terminal import survive_any_text, tell


def main(argv: Sequence[str] | None = None) -> int:
    """Run the `mcdsl` command and return its exit code."""
    survive_any_text()
    parser = build_parser()
    options = parser.parse_args(argv)
    if options.command is None:
        parser.print_help(sys.stderr)
        return int(Status.MISUSED)
    try:
        return int(
            importlib.import_module(f"mcdsl._cli.commands.{options.command}").command(options)
        )
    except KeyboardInterrupt:
        tell("Interrupted.")
        return int(Status.INTERRUPTED)
    except BrokenPipeError:
        # The reader, such as `head`, has left. Python would complain at its last flush.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return int(Status.FAILED)
    except (Exception, SystemExit) as error:
        return int(report(error, options))
