"""`--scheduler`."""

import contextlib
from collections.abc import Iterator
from typing import Any

from mcdsl._cli.recipes.errors import RecipeError
from mcdsl._errors import import_extra

_SECONDS_TO_CONNECT = 10


@contextlib.contextmanager
def cluster(address: str | None) -> Iterator[Any]:
    """A Dask client, or None without an address."""
    if address is None:
        yield None
        return
    distributed = import_extra("distributed", "dask")
    try:
        client = distributed.Client(address, timeout=_SECONDS_TO_CONNECT, set_as_default=False)
    except (OSError, ValueError) as error:
        raise RecipeError(
            f"--scheduler: no Dask scheduler answers at {address!r} ({error}). "
            "Start one with `dask scheduler`, and give the address that it prints."
        ) from None
    with client:
        yield client
