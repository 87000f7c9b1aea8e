"""Results as text for a terminal."""

from collections.abc import Sequence

from mcdsl._cli.terminal import legible, say, wrapped
from mcdsl._recipes.results import Result, common_expected, notes_of, table_of


def print_results(results: Sequence[Result]) -> None:
    header, rows = table_of(results, timed=True)
    cells = [header, *([legible(cell) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        say("  ".join(map(str.ljust, row, widths)).rstrip())
    seeds = list(dict.fromkeys(str(each.estimate.seed) for each in results))
    footing = [f"{100 * results[0].estimate.level:.10g}% intervals", f"seed {', '.join(seeds)}"]
    if expected := common_expected(results):
        footing.append(f"expected {expected}")
    say(f"\n{'; '.join(footing)}")
    for result in results:
        for table in result.estimate._tables:
            say(f"\n{result.name}:\n{table}")
    if notes := notes_of(results):
        say("\n" + "\n".join(map(wrapped, notes)))
