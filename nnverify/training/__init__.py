"""A differentiable semidefinite Lipschitz penalty, and its companions, for PyTorch training loops."""

try:
    import torch  # noqa: F401
except ImportError as error:
    raise ImportError(
        'nnverify.training needs PyTorch: install nnverify with the extra [torch], as in pip install ".[torch]"'
    ) from error

from nnverify.training.estimates import EstimatedBounds, estimate_bounds
from nnverify.training.losses import adversarial_examples, interval_loss, margin_loss
from nnverify.training.monitor import Monitor
from nnverify.training.penalty import LipschitzPenalty

__all__ = [
    "EstimatedBounds",
    "LipschitzPenalty",
    "Monitor",
    "adversarial_examples",
    "estimate_bounds",
    "interval_loss",
    "margin_loss",
]
