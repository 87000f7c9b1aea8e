"""`--scheduler`."""

import contextlib
from collections.abc import Iterator
from typing import Any

from mcdsl._cli.recipes.errors import RecipeError
from mcdsl._cli.recipes.loading import Recipe
from mcdsl._errors import import_extra

_SECONDS_TO_CONNECT = 10


@contextlib.contextmanager
def cluster(address: str | None, recipe: Recipe) -> Iterator[Any]:
    """A Dask client, or None without an address."""
    if address is None:
        yield None
        return
    import cloudpickle

    distributed = import_extra("distributed", "dask")
    try:
        client = distributed.Client(address, timeout=_SECONDS_TO_CONNECT, set_as_default=False)
    except (OSError, ValueError) as error:
        raise RecipeError(
            f"--scheduler: no Dask scheduler answers at {address!r} ({error}). "
            "Start one with `dask scheduler`, and give the address that it prints."
        ) from None
    with client, contextlib.ExitStack() as registered:
        # Workers cannot import the recipe or the modules beside it, so their code travels.
        for module in {recipe.module, *recipe.helpers()}:
            cloudpickle.register_pickle_by_value(module)
            registered.callback(cloudpickle.unregister_pickle_by_value, module)
        yield client
