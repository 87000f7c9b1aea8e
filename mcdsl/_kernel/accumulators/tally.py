"""All that a worker returns: accumulators by name, of which the moments are one."""

from collections.abc import Mapping, Sequence

from attrs import frozen

from mcdsl._kernel.accumulators.base import Accumulator, Gauge, Sums
from mcdsl._kernel.accumulators.moments import Moments
from mcdsl._types import Array

MOMENTS = "moments"


@frozen(eq=False)
class Tally:
    accumulators: Mapping[str, Accumulator]

    @property
    def moments(self) -> Moments:
        return self.accumulators[MOMENTS]  # type: ignore[return-value]

    @property
    def units(self) -> int:
        return self.moments.units

    def merge(self, other: "Tally") -> "Tally":
        merged = dict(self.accumulators)
        for name, later in other.accumulators.items():
            merged[name] = merged[name].merge(later) if name in merged else later
        return Tally(merged)

    def encode(self) -> Sums:
        """Each array as `accumulator.field`, and those of the moments as `field` alone."""
        return {
            field if name == MOMENTS else f"{name}.{field}": array
            for name, accumulator in self.accumulators.items()
            for field, array in accumulator.encode().items()
        }

    @classmethod
    def decode(cls, sums: Sums, gauges: Sequence[Gauge]) -> "Tally":
        """Raises TypeError if what one of the gauges measures is not there."""
        fields: dict[str, dict[str, Array]] = {}
        for key, array in sums.items():
            name, _, field = key.rpartition(".")
            fields.setdefault(name or MOMENTS, {})[field] = array
        kinds: dict[str, type[Accumulator]] = {MOMENTS: Moments}
        kinds |= {gauge.name: gauge.kind for gauge in gauges}
        return cls({name: kind.decode(fields.get(name, {})) for name, kind in kinds.items()})
