"""Losses that train for certified margins, and adversarial examples for the same loop."""

from typing import Any

import torch
from torch.nn import functional

from nnverify.errors import InputError
from nnverify.network.regions import Clip, checked_clip, checked_radius, is_euclidean
from nnverify.training.boxes import BoxNode
from nnverify.training.estimates import run_on_boxes, upper_ends
from nnverify.training.gating import in_eval_mode
from nnverify.training.penalty import LipschitzPenalty

_TRAVEL, _LONGEST_STEP = 2.5, 1.5  # in radii: all steps of an attack together, and one


def _scores(logits: Any) -> Any:
    """Return a score for each class. A single output is the score of class 1, against a zero for class 0."""
    logits = logits.reshape(len(logits), -1)
    return functional.pad(logits, (1, 0)) if logits.shape[1] == 1 else logits


def margin_loss(logits: Any, labels: Any, penalty: LipschitzPenalty, radius: float) -> Any:
    """Return the cross-entropy after raising each other class's logit by `radius` times its margin's constant.

    `penalty` is made with `margin="all"`, unless the module has one output.
    """
    scores = _scores(logits)
    labels = labels.reshape(-1).long()
    classes = scores.shape[1]
    pairs = [[0, 1]] if logits[0].numel() == 1 else penalty._targets
    if sorted(map(sorted, pairs)) != torch.triu_indices(classes, classes, 1).T.tolist():
        raise InputError('margin_loss needs the constant of every margin: make the penalty with margin="all"')
    estimates = penalty.estimates()
    half = estimates.new_zeros(classes, classes).index_put(
        tuple(torch.tensor(pairs, device=estimates.device).T), estimates
    )
    return functional.cross_entropy(scores + checked_radius(radius) * (half + half.T)[labels], labels)


def interval_loss(
    module: Any,
    inputs: Any,
    labels: Any,
    radius: float,
    *,
    clip: Clip | None = None,
    share: float = 0.4,
    steps: int = 2,
    method: str = "intervals",
) -> Any:
    """Return the cross-entropy of the worst margins that are estimated on a box near an adversarial point.

    PGD with `steps` steps searches the l-inf ball of `radius`. The box around the point that it finds has `share`
    of that radius, and lies in the ball. A share of 0 is adversarial training, and 1 is IBP training.
    The margins are those of `estimate_bounds` with this `method`.
    """
    if not 0 <= share <= 1:
        raise InputError(f"the share of the radius must be from 0 to 1, not {share}")
    labels = labels.reshape(-1).long()
    attacked = adversarial_examples(module, inputs, labels, radius, clip=clip, steps=steps)
    low, high = ((inputs + change).clamp(*checked_clip(clip)) for change in (-radius, radius))
    half_width = share * (high - low) / 2
    box = run_on_boxes(module, [BoxNode(attacked.clamp(low + half_width, high - half_width), half_width)], method)
    scores = box.scores[0] if box.scores else box.node
    each = _scores(torch.eye(scores.centre[0].numel(), dtype=scores.centre.dtype, device=labels.device)).T
    return functional.cross_entropy(upper_ends(scores, each[:, None] - each[labels], method), labels)


def adversarial_examples(
    module: Any,
    inputs: Any,
    labels: Any,
    radius: float,
    *,
    norm: str | float = "inf",
    clip: Clip | None = None,
    steps: int = 1,
) -> Any:
    """Find inputs within `radius` that raise the cross-entropy, by PGD from a random start.

    The module runs in eval mode, and the gradients of its parameters are left alone.
    """
    euclidean = is_euclidean(norm)
    low, high = checked_clip(clip)
    radius = checked_radius(radius)
    inputs = inputs.detach()

    def lengths(values: Any) -> Any:
        norms = values.flatten(1).norm(dim=1).clamp_min(torch.finfo(values.dtype).tiny)
        return norms.reshape(-1, *[1] * (values.ndim - 1))

    def projected(change: Any) -> Any:
        change = change * (radius / lengths(change)).clamp(max=1) if euclidean else change.clamp(-radius, radius)
        return (inputs + change).clamp(low, high)

    spread = radius / inputs[0].numel() ** 0.5 if euclidean else radius
    points = projected(torch.empty_like(inputs).uniform_(-1, 1) * spread)
    with in_eval_mode(module), torch.enable_grad():
        for _ in range(steps):
            loss = functional.cross_entropy(
                _scores(module(points.requires_grad_().clone())), labels.reshape(-1).long(), reduction="sum"
            )
            (gradient,) = torch.autograd.grad(loss, points)
            direction = gradient / lengths(gradient) if euclidean else gradient.sign()
            points = projected(points.detach() - inputs + radius * min(_LONGEST_STEP, _TRAVEL / steps) * direction)
    return points
