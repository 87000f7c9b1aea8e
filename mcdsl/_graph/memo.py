"""A memory for work on graphs. Every run traces again, and usually finds the graph of the last."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

_T = TypeVar("_T")
# In nodes, of about half a kilobyte each.
_CAPACITY = 2**16


class Memo:
    """It forgets everything once it is full. Threads that race only do some work twice."""

    def __init__(self) -> None:
        self._results: dict[Hashable, Any] = {}
        self._weight = 0

    def recall(self, key: Hashable, compute: Callable[[], _T], weigh: Callable[[_T], int]) -> _T:
        try:
            result: _T = self._results[key]
        except KeyError:
            result = compute()
            self._weight += weigh(result)
            if self._weight > _CAPACITY:
                self.clear()
            else:
                self._results[key] = result
        return result

    def clear(self) -> None:
        self._results, self._weight = {}, 0


MEMO = Memo()
