"""Doing a run until it passes its audit."""

from collections.abc import Callable

from attrs import evolve

from mcdsl._errors import SavedRunError
from mcdsl._estimate.estimate import Estimate
from mcdsl._graph.written import Distrust, distrusting, recording
from mcdsl._run.audit.auditor import Auditor
from mcdsl._run.audit.route import SAFE_ROUTE, Route, WrongRouteError
from mcdsl._run.audit.runner import AuditedRunner
from mcdsl._run.executors.threads import Runner, Threads
from mcdsl._run.under_way import RunUnderWay


def audited(
    begin: Callable[[Runner], RunUnderWay],
    runner: Runner,
    distrust: Distrust,
    earlier: Estimate | None,
    nested: bool,
) -> Estimate:
    """`begin` plans the run afresh for each attempt, and `earlier` is what it carries on from."""
    route = Route(distrust)
    while True:
        try:
            return _attempt(begin, Threads(1) if route.alone else runner, route, nested)
        except WrongRouteError as error:
            route = error.route
        except SavedRunError:
            # If the earlier run gave up a trace, this one agrees with it only by doing the same.
            was_safe = earlier and any(note.code == SAFE_ROUTE for note in earlier._notes)
            if route.distrust.traces or not was_safe:
                raise
            route = evolve(route, distrust=evolve(route.distrust, traces=True))


def _attempt(
    begin: Callable[[Runner], RunUnderWay], runner: Runner, route: Route, nested: bool
) -> Estimate:
    with recording() as calls, distrusting(route.distrust):
        auditor = Auditor(route, calls)
        checked = AuditedRunner(runner, auditor)
        under_way = begin(checked)
        begun, checked.audits = under_way.start, True
        begun.plan = begun.plan.changed(notes=route.notes)
        estimate = under_way.finish(checked, nested)
        if not any(note.code == "interrupted" for note in estimate._notes):
            for term, tally in enumerate(begun.ledger.totals()):
                auditor.check(begun.estimator.kernel(term), tally)
    said = {note.code for note in estimate._notes}
    if notes := [note for note in auditor.notes if note.code not in said]:
        history = evolve(estimate._history, notes=(*estimate._history.notes, *notes))
        estimate = evolve(estimate, history=history, notes=(*estimate._notes, *notes))
        if under_way.checkpoint:
            under_way.checkpoint.write(estimate)
    return estimate
