"""The source for a function that draws its own numbers."""

from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
from attrs import evolve

from mcdsl._errors import ArgumentError, FunctionError, Note
from mcdsl._graph.node import Node, evaluate
from mcdsl._graph.tracing.agreement import agree
from mcdsl._graph.tracing.capture import Values
from mcdsl._graph.tracing.parameters import Parameters
from mcdsl._graph.tracing.state import MixesDrawsError, UntraceableError, outside_any_trace
from mcdsl._graph.written import may_trace, record
from mcdsl._laws.inputs import Inputs
from mcdsl._laws.probes import fixed_rng
from mcdsl._laws.simulators.batches import (
    dependent_outcomes,
    fitted_batch,
    may_fit_its_batch,
    require_free_of_n,
    shares_draws,
)
from mcdsl._laws.simulators.outcomes import SEEDS, Form, Outcomes
from mcdsl._laws.simulators.own_randomness import strays
from mcdsl._laws.simulators.script import script_of
from mcdsl._laws.simulators.simulator import Outputs, Simulator
from mcdsl._laws.simulators.streams import LEADING_DRAWS, generators, restartable_bits
from mcdsl._pipeline.binding import binding_notes
from mcdsl._pipeline.pipeline import Composable, Source
from mcdsl._plan.context import Context
from mcdsl._plan.plan import Plan
from mcdsl._plan.sampling import Feed, Sampling, noise_leaf
from mcdsl._stages.sources.whole_calls import WholeCalls
from mcdsl._types import Array
from mcdsl._values import Value, is_sympy, spell, value_class

_PROBES = 23
_MOST_LISTED = 12


@value_class
class Simulate(Source):
    """A source and its `Map` in one, for a function that draws from a numpy `Generator`.

    `f(rng)` gives one outcome, and `f(rng, n)` gives `n` along the first axis. Outputs are as for
    `Map`. If `f` draws a fixed number of values it is traced, and they become the base noise.
    Otherwise each outcome has its own stream, and techniques act on its leading draws.

    >>> def draws_to_pass_one(rng):
    ...     total, count = 0.0, 0
    ...     while total < 1:
    ...         total, count = total + rng.random(), count + 1
    ...     return count
    >>> round(Simulate(draws_to_pass_one).run(n=20_000, seed=1).value, 1)
    2.7
    """

    f: Any
    _draw_arguments: ClassVar[int | None] = 1
    # Only a call shows what it gives to later functions.
    _offer: ClassVar[None] = None

    def __attrs_post_init__(self) -> None:
        if isinstance(self.f, Value | Composable) or is_sympy(self.f) or not callable(self.f):
            raise ArgumentError(
                f"Simulate needs a function f(rng) or f(rng, n), not {spell(self.f)}."
            )

    @outside_any_trace()
    @np.errstate(all="ignore")
    def start(self, context: Context) -> Plan:
        simulator, form = self._checked()
        label, notes = simulator.label, _default_taken_for_n(simulator, form)
        try:
            if not may_trace(simulator.function):
                raise UntraceableError("its trace is not to be used")
            script = script_of(simulator)
        except MixesDrawsError as reason:
            raise dependent_outcomes(label, reason.sentence) from None
        except UntraceableError as reason:
            law = Outcomes(simulator.with_numbers(), form)
            in_batches = context.remember("in batches", lambda: _in_batches(law))
            law = Outcomes(law.simulator, form, in_batches, reason.sentence)
            if in_batches and context.remember("fitted", lambda: may_fit_its_batch(law)):
                notes.append(fitted_batch(label))
            inputs = Inputs.of([law], ["outcome"])
            names, nodes = form.names, law.outputs(inputs.draw.nodes[0])
            step = f"Let Y be the outcome of {spell(self.f)}. It is called as it is, because "
            step += f"{reason.sentence}."
        else:
            record(script.claim)
            inputs, names, nodes = script.inputs, script.names, list(script.claim.nodes)
            drawn = [f"{node.params['name']} ~ {law!r}" for node, law in inputs.laws.items()]
            listed = ", ".join(drawn[:_MOST_LISTED]) + ", ..." * (len(drawn) > _MOST_LISTED)
            step = f"Draw {listed}.\nLet Y be {spell(self.f)}, whose calls on rng give those draws."
            notes += [note for law in inputs.laws.values() for note in law.caveats]
        outcome = _values(inputs, names, nodes)
        plan = Plan(
            inputs=evolve(inputs, outcome=outcome),
            integrand=outcome,
            sampling=Sampling.of(inputs.laws),
            label=label,
        )
        return plan.changed(step, notes)

    def tune(self, plan: Plan, context: Context) -> Plan:
        """Where no technique has asked for the leading draws, numpy's own generator is faster."""
        plan = plan.changed(notes=binding_notes(context.stages))
        law = next(iter(plan.inputs.laws.values()))
        if not isinstance(law, Outcomes):
            return plan
        if all(feed.supply is not law for feed in plan.sampling.feeds):
            return plan.changed(
                f"The base noise is each outcome's first {LEADING_DRAWS} random numbers, and the "
                "seed of a stream for the rest."
            )
        if law.in_batches and (points := WholeCalls.within(plan, context.budget)):
            return plan.changed(
                f"Share the calls among {points.count} replicates. The independent unit is a "
                "replicate's mean, so the outcomes of one call need not be independent.",
                points=points,
            )
        step = "Give each outcome a stream of its own."
        if law.simulator.count and not law.in_batches:
            step += " It is called for one at a time, since those of a batch would share draws."
        return plan.changed(step, sampling=_from_seeds(plan.sampling, law))

    @np.errstate(all="ignore")
    def look(self, n: int, rng: np.random.Generator) -> tuple[Sequence[str] | None, list[Array]]:
        simulator, form = self._checked()
        return _outcomes(simulator, rng, n, _in_batches(Outcomes(simulator, form)))

    def _checked(self) -> tuple[Simulator, Form]:
        label, found = repr(self), strays(self.f)
        if certain := [each for each in found if each.is_certain]:
            raise certain[0].refusal(label)
        simulator = Simulator.of(self.f, label)
        plain = simulator.with_numbers()
        if found and not _uses_its_generator(plain):
            raise found[0].refusal(label)
        names, first = _outcomes(plain, fixed_rng(), _PROBES)
        if not first or not all(part.size for part in first):
            raise FunctionError(f"{label} returned no outputs. Return a number for each outcome.")
        if not agree(first, _outcomes(plain, fixed_rng(), _PROBES)[1]):
            raise FunctionError(
                f"{label} gave other outcomes when it was given the same generator again, so it "
                "has random numbers of its own, or remembers earlier calls. Draw every number from "
                "rng, its first argument: pass rng to helpers, and random_state=rng to scipy. "
                "Start each call afresh: shuffle a copy of a deck, and not the deck itself."
            )
        return simulator, Form.of((names, first))


def _in_batches(law: Outcomes) -> bool:
    if law.simulator.count is None:
        return False
    require_free_of_n(law)
    return not shares_draws(law.simulator)


def _outcomes(
    simulator: Simulator, rng: np.random.Generator, n: int, in_batches: bool = True
) -> Outputs:
    if simulator.count and in_batches:
        return simulator.batch(rng, n)
    return simulator.one_by_one(generators(rng.random((n, *SEEDS.shape))))


def _uses_its_generator(simulator: Simulator) -> bool:
    bits = restartable_bits()
    rng = np.random.Generator(bits)
    simulator.batch(rng, _PROBES) if simulator.count else simulator.one_by_one([rng])
    return bool(bits.random_raw() != restartable_bits().random_raw())


def _values(inputs: Inputs, names: Any, nodes: Sequence[Node]) -> Values:
    def far_probes() -> list[Array]:
        return evaluate(nodes, dict(zip(inputs.draw.nodes, inputs.draw.far_probes(), strict=True)))

    return Values(tuple(nodes), names, tuple(inputs.on_probes(nodes)), far_probes)


def _from_seeds(sampling: Sampling, law: Outcomes) -> Sampling:
    seeds = {
        feed: noise_leaf(feed.leaf.params["name"], SEEDS)
        for feed in sampling.feeds
        if feed.supply is law
    }
    feeds = tuple(Feed(seeds[f], SEEDS, f.owner) if f in seeds else f for f in sampling.feeds)
    drawn = {feed.leaf: law.node(noise) for feed, noise in seeds.items()}
    return evolve(sampling.substitute(drawn), feeds=feeds)


def _default_taken_for_n(simulator: Simulator, form: Form) -> list[Note]:
    """A note on `f(rng, n=1000)`, which is called for one outcome."""
    signature = Parameters.of(simulator.function).signature
    later = list(signature.parameters.values())[1:2] if signature else []
    return [
        Note(
            "not-bound",
            f"In {simulator.label} the argument {each.name!r} keeps its default, so the "
            f"{each.default:,} values are the outputs of one outcome. If they are that many "
            "outcomes, drop the default.",
            doubt=False,
        )
        for each in later
        if each.name in ("n", "N", "size") and each.name not in simulator.values
        if type(each.default) is int and all(s[:1] == (each.default,) for s in form.shapes)
    ]
