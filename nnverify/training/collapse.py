"""Notice that a network has collapsed to a constant, which is how training at too large a radius fails."""

import warnings
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import torch

from nnverify.training.arguments import is_on_host

# The most by which a class's chance differs across a batch. A new network can be flat for some steps, but not constant.
_FLAT, _CONSTANT = 1e-2, 1e-7
_PATIENCE = 200  # steps
_COLLAPSED = (
    "the network has collapsed to a constant: it gives all inputs the same scores, though their labels differ. "
    "Start again, and let the radius grow from zero more slowly, or to a smaller value"
)


@dataclass
class _History:
    flat_steps: Any = 0  # in a row; it stays on the module's device
    steps: int = 0
    sent: Any = 0  # an earlier `flat_steps`, which an accelerator has had time to send
    has_warned: bool = False


_histories = WeakKeyDictionary[Any, _History]()


def watch_for_collapse(module: Any, scores: Any, shares: Any) -> None:
    """Warn once if the scores of this module's batches have stopped depending on the inputs."""
    history = _histories.setdefault(module, _History())
    if history.has_warned or not (is_on_host(scores) or scores.is_cuda):
        return
    chances = scores.detach().float().softmax(1)
    variation, labels_differ = (chances.amax(0) - chances.amin(0)).amax(), (shares != shares[0]).any()
    gain = torch.where(variation < _CONSTANT, _PATIENCE, 1) * labels_differ
    history.flat_steps, history.steps = (history.flat_steps + gain) * (variation < _FLAT), history.steps + 1
    if scores.is_cpu:
        known = history.flat_steps
    elif history.steps % _PATIENCE == 0:  # nothing waits for this number, which is read so many steps later
        known, history.sent = history.sent, history.flat_steps.to("cpu", non_blocking=True)
    else:
        return
    if known >= _PATIENCE:
        history.has_warned = True
        warnings.warn(_COLLAPSED, RuntimeWarning, stacklevel=3)
