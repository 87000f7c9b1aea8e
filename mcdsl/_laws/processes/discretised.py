"""Processes whose steps only approximate the continuous law."""

from typing import Any

from attrs import evolve

from mcdsl._errors import Note
from mcdsl._graph.node import Node
from mcdsl._graph.tracing.traced import Traced
from mcdsl._laws.processes.process import Process
from mcdsl._laws.processes.time_loop import PathLoop

TIME_STEP_BIAS = "time-step-bias"
UNSTABLE_STEP = "unstable-step"
FINER_STEPS = "cut each step into k, and let the Map read every k-th value, which keeps its dates"


class DiscretisedProcess(Process):
    """A process built by a time loop."""

    def _loop(self) -> PathLoop:
        """The loop, traced afresh, since the globals of a user's functions may have changed."""
        raise NotImplementedError

    @property
    def caveats(self) -> tuple[Note, ...]:
        return (self._bias_note, *self._step_doubts())

    @property
    def _bias_note(self) -> Note:
        steps = self._grid.steps
        message = (
            f"The interval is for {self._name} in {steps:,} step{'s' * (steps > 1)}, and leaves "
            f"out the bias of those steps. To measure it, {FINER_STEPS}."
        )
        return Note(TIME_STEP_BIAS, message, doubt=False)

    def _step_doubts(self) -> tuple[Note, ...]:
        """Signs that the steps are far too long for the equation."""
        return ()

    def _forward(self, normals: Any) -> Any:
        return self._loop()(normals)

    def from_normal(self, normal: Any) -> Any:
        if isinstance(normal, Traced):
            return self.transform(normal)
        # Checks come here with normals far beyond any that a run draws, which may blow up.
        turn = self._rotation
        return evolve(self._loop(), advice=None)(normal if turn is None else turn.apply(normal))

    def _normals_behind(self, paths: Node) -> Node:
        if paths.op.loop and paths == self._loop().node(paths.args[0]):
            return paths.args[0]
        return super()._normals_behind(paths)
