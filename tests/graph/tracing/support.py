import numpy as np

from mcdsl._graph.node import evaluate, has_opaque
from mcdsl._laws.inputs import Inputs


def captured(function, law):
    """Whether `function` traces, and what a run would compute in its place."""
    inputs = Inputs.of([law])
    nodes = inputs.capture(function, "Map").nodes
    return not has_opaque(nodes), lambda x: evaluate(nodes, {inputs.draw.nodes[0]: x})[0]


def hidden(x):
    """`x`, by a way that no trace can follow."""
    return np.frombuffer(x.tobytes(), x.dtype).reshape(x.shape).copy()
