"""The ways in which finding a mean can end without one."""

from mcdsl._errors import MeanError


class NoMeanError(MeanError):
    """The mean does not exist."""


class UnderivedError(MeanError):
    """The mean may exist, but it could not be found."""


class OutOfReachError(Exception):
    """One route does not apply, so the next is tried. The text says why, as a clause."""


class DivergenceError(Exception):
    """An integral is infinite or undefined. The text says why, as a clause."""


class Budget:
    """Work that may still be done. It is counted, so that no answer depends on the clock."""

    def __init__(self, steps: float) -> None:
        self.left = steps

    def spend(self, steps: float = 1) -> None:
        self.left -= steps
        if self.left < 0:
            raise OutOfReachError("its formula has too many terms")
