"""Results as text for a terminal."""

from collections.abc import Sequence

from mcdsl._cli.recipes.results import Result, common_expected, notes_of, table_of
from mcdsl._cli.terminal import say, wrapped
from mcdsl._estimate.display.table import text_table


def print_results(results: Sequence[Result]) -> None:
    header, rows, left = table_of(results, timed=True)
    say(text_table(header, rows, left))
    seeds = list(dict.fromkeys(str(each.estimate.seed) for each in results))
    footing = [f"{100 * results[0].estimate.level:.10g}% intervals", f"seed {', '.join(seeds)}"]
    if expected := common_expected(results):
        footing.append(f"expected {expected}")
    say(f"\n{'; '.join(footing)}")
    if "gain" in header:
        say(f"gain: how many times sooner than {results[0].name!r} it reaches a given error")
    for result in results:
        for table in result.estimate._tables:
            say(f"\n{result.name}:\n{table}")
    if notes := notes_of(results):
        say("\n" + "\n".join(map(wrapped, notes)))
