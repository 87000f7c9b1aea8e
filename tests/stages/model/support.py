"""A model that keeps a list of its calls."""

import functools

import numpy as np


def watched(function):
    """`function`, with the arguments of each call in `.calls`."""

    @functools.wraps(function)
    def model(*args, **named):
        model.calls.append(tuple(np.hstack([*args, *named.values()]).tolist()))
        return function(*args, **named)

    model.calls = []
    return model


def assert_within(model, n):
    assert 0 < len(model.calls) <= n
    assert len(set(model.calls)) == len(model.calls)
