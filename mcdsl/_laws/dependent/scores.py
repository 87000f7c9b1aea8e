"""The noise of an input that is a graph over it."""

from typing import Any

from mcdsl._errors import Note
from mcdsl._laws.base import Law, Noise
from mcdsl._types import Shape
from mcdsl._values import value_class


@value_class
class Scores(Law):
    """Standard normals, which answer for what is made from them.

    Attributes:
        error: the `inexactness` of the tables and solvers that read them.
        jumps: whether a count is made from them. They then pass for `discrete`, so that nothing
            takes the integrand to be smooth in them.
        notes: the `caveats` of what is made from them.
        source: the law whose numbers the graph does not show, by which saved runs tell it.
    """

    shape: Shape = ()
    error: float = 0.0
    jumps: bool = False
    notes: tuple[Note, ...] = ()
    source: Any = None

    def __repr__(self) -> str:
        return f"Normal(size={self.shape})" if self.shape else "Normal()"

    @property
    def draw_shape(self) -> Shape:
        return self.shape

    @property
    def noise(self) -> Noise:
        return Noise("normal", self.shape)

    @property
    def inexactness(self) -> float:
        return self.error

    @property
    def discrete(self) -> bool:
        return self.jumps

    @property
    def caveats(self) -> tuple[Note, ...]:
        return self.notes

    def transform(self, noise: Any) -> Any:
        return noise
