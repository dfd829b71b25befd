"""Losses, bounds and Lipschitz constraints that train a PyTorch module for a proof."""

try:
    import torch  # noqa: F401
except ImportError as error:
    raise ImportError(
        'nnverify.training needs PyTorch: install nnverify with the extra [torch], as in pip install ".[torch]"'
    ) from error

from nnverify.training.bounded import LipschitzBounded
from nnverify.training.estimates import EstimatedBounds, estimate_bounds
from nnverify.training.losses import adversarial_examples, interval_loss, margin_loss, relaxation_loss
from nnverify.training.monitor import Monitor
from nnverify.training.penalty import LipschitzPenalty

__all__ = [
    "EstimatedBounds",
    "LipschitzBounded",
    "LipschitzPenalty",
    "Monitor",
    "adversarial_examples",
    "estimate_bounds",
    "interval_loss",
    "margin_loss",
    "relaxation_loss",
]
