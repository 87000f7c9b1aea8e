"""The loop of a run: ask the estimator for a round, hand out its blocks, merge what comes back."""

from collections import deque
from collections.abc import Callable

from mcdsl._kernel.accumulators.tally import Tally
from mcdsl._kernel.kernel import Kernel
from mcdsl._kernel.streams import Stream
from mcdsl._plan.context import PilotRunner
from mcdsl._plan.estimator import Schedule
from mcdsl._plan.goal import Goal
from mcdsl._run.backends import Backends
from mcdsl._run.executors.threads import Runner, Task
from mcdsl._run.ledger import Account, Ledger, Span

_SECONDS_BETWEEN_LOOKS = 0.05


def drive(
    schedule: Schedule,
    goal: Goal,
    ledger: Ledger,
    stream: Stream,
    runner: Runner,
    carry_on: Callable[[], bool],
    backends: Backends | None = None,
) -> bool:
    """Run rounds into `ledger`. False if `carry_on`, which is asked often, ended the run early."""
    backends = backends or Backends()
    while True:
        if ledger.targets is None:
            if (targets := schedule.targets(ledger.totals(), goal)) is None:
                return True
            ledger.open_round(targets)
        wanted = ledger.targets or ()
        kernels = [schedule.kernel(term) for term in range(len(wanted))]
        if backends.begins_again(kernels, [each.units for each in ledger.accounts], wanted):
            ledger.accounts, ledger.targets = [], None
            schedule.begin_again()
            continue
        for term, target in enumerate(wanted):
            kernel, account = backends.kernel(kernels[term]), ledger.accounts[term]
            if not work(kernel, stream.spawn(term), account, target, runner, carry_on):
                return False
        ledger.close_round()
        if not carry_on() and schedule.targets(ledger.totals(), goal) is not None:
            return False


def work(
    kernel: Kernel,
    stream: Stream,
    account: Account,
    target: int,
    runner: Runner,
    carry_on: Callable[[], bool] = lambda: True,
) -> bool:
    """Bring one account up to `target` units."""
    span = Span(account.settled_units, target, kernel.block)
    handed_out, affordable = account.blocks, 1.0
    tasks: deque[tuple[int, Task]] = deque()
    try:
        while account.blocks < len(span):
            in_flight = runner.in_flight
            while handed_out < len(span) and len(tasks) < in_flight:
                # Tasks shrink towards the end, so that the workers finish together.
                fair = (len(span) - handed_out) / in_flight
                length = _aligned_length(handed_out, min(affordable, fair))
                part = span.part(handed_out, length)
                tasks.append((length, runner.submit(kernel, stream, part, len(span) == 1)))
                handed_out += length
            length, task = tasks[0]
            if (outcome := task.wait(_SECONDS_BETWEEN_LOOKS)) is not None:
                tally, seconds = outcome
                tasks.popleft()
                account.add(length, tally)
                affordable = min(8 * length, length * runner.task_seconds / max(seconds, 1e-9))
            if not carry_on() and account.blocks < len(span):
                return False
    finally:
        for _, task in tasks:
            task.cancel()
    return True


def pilots_on(runner: Runner) -> PilotRunner:
    def run_pilot(kernel: Kernel, stream: Stream, units: int) -> Tally:
        ledger = Ledger([Account()])
        work(kernel, stream, ledger.accounts[0], units, runner)
        return ledger.totals()[0]

    return run_pilot


def _aligned_length(position: int, most: float) -> int:
    """The largest power of two, up to `most`, that divides `position`."""
    length = 1 << max(int(most).bit_length() - 1, 0)
    return min(length, position & -position) if position else length
