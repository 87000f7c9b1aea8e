from mcdsl._exact import derive
from mcdsl._laws.adapters.adapt import as_law
from mcdsl._laws.inputs import Inputs


def traced(f, law):
    """The node for `f`, and its inputs."""
    laws = law if isinstance(law, tuple) else (law,)
    inputs = Inputs.of([as_law(each, "test") for each in laws])
    return inputs.capture(f, "f").nodes[0], inputs


def derived(f, law, effort="full"):
    return derive(*traced(f, law), "f", effort)
