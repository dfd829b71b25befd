"""Pre-activation bounds by IBP, which give the first result of a run with a time limit."""

from nnverify.network.layers import Layers
from nnverify.proof.refutation import CrownStep


def ibp_steps(layers: Layers) -> tuple[CrownStep, ...]:
    """Return the steps of IBP."""
    return tuple(CrownStep(k, 0, tilts=True) for k in range(len(layers) - 1))
