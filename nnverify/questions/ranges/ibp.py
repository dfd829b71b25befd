"""Pre-activation bounds by IBP, which give the first result of a run with a time limit."""

from nnverify.network.layers import Layers
from nnverify.proof.refutation import LinearStep


def interval_steps(layers: Layers) -> tuple[LinearStep, ...]:
    """Return the steps of IBP."""
    return tuple(LinearStep(k, 0, tilts=True) for k in range(len(layers) - 1))
