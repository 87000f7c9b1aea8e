"""Keeping BLAS to one thread while blocks run, so that it neither competes nor changes the bits."""

import contextlib
import functools
import sys
import threading
from collections.abc import Iterator
from typing import Any


class _Limit:
    """The limit is process-wide, so overlapping runs share it and the last one lifts it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0
        self._limiter: Any = None

    @contextlib.contextmanager
    def held(self) -> Iterator[None]:
        with self._lock:
            if not self._holders:
                self._limiter = _controller("scipy.linalg" in sys.modules).limit(
                    limits=1, user_api="blas"
                )
            self._holders += 1
        try:
            yield
        finally:
            with self._lock:
                self._holders -= 1
                if not self._holders:
                    self._limiter.restore_original_limits()


@functools.cache
def _controller(has_scipy_blas: bool) -> Any:
    """Finding the loaded libraries takes milliseconds, so it is redone only once scipy adds one."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


single_threaded_blas = _Limit().held
