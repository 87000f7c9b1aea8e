"""A target that is no function of the integrand's mean."""

from __future__ import annotations

from typing import TYPE_CHECKING, Protocol

from mcdsl._estimate.reading import Reading
from mcdsl._estimate.readout.subject import Subject
from mcdsl._estimate.summary import Layout
from mcdsl._kernel.accumulators.tally import Tally
from mcdsl._types import Array

if TYPE_CHECKING:
    from mcdsl._plan.plan import Plan


class Estimand(Protocol):
    """It puts its *aims* in the integrand's place: functions whose means have the target's error.

    So whatever learns from the integrand aims at the target, with no need to know of it.
    """

    @property
    def label(self) -> str:
        """The stages that ask for it, for messages."""

    @property
    def mark(self) -> str:
        """Equal for two estimands of one integrand only if they are the same."""

    @property
    def layout(self) -> Layout:
        """That of its results."""

    @property
    def needs_draws(self) -> bool:
        """Whether it reads single draws, which no conditional or exact mean can stand for."""

    @property
    def needs_means(self) -> bool:
        """Whether any result is read from the means of the aims, which otherwise only steer."""

    def aimed(self, plan: Plan) -> Plan:
        """The plain plan of a source and its maps, with this estimand and its aims."""

    def measured(self, plan: Plan) -> Plan:
        """The finished plan, with all that the run must measure and a pilot need not."""

    def read(self, reading: Reading, tally: Tally, subject: Subject, scales: Array) -> Reading:
        """The reading of the target, from that of the aims. The tally's columns are scaled."""
