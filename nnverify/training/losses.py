"""Losses that train for certified margins, and adversarial examples for the same loop.

Labels are class numbers, one-hot rows or soft rows. A radius is a number, or a tensor with one for each row or feature.
"""

import math
from numbers import Real
from typing import Any

import torch
from torch.nn import functional

from nnverify.errors import InputError
from nnverify.network.regions import Clip
from nnverify.training.arguments import Balls, checked_count, class_scores, class_shares, fitted_radius, require
from nnverify.training.batch_norm import fixed_statistics
from nnverify.training.boxes import BoxNode
from nnverify.training.collapse import watch_for_collapse
from nnverify.training.estimates import run_on_boxes, upper_ends
from nnverify.training.gating import as_function, with_gradients
from nnverify.training.penalty import LipschitzPenalty
from nnverify.training.relaxation import Relaxation

_TRAVEL, _LONGEST_STEP = 2.5, 1.5  # in radii: all steps of an attack together, and one
_ATTACK_STEPS, _FEWEST_RELAXED = 2, 8
_REDUCTIONS = {"mean": torch.mean, "sum": torch.sum, "none": torch.clone}


def relaxation_loss(
    module: Any,
    inputs: Any,
    labels: Any,
    radius: Any,
    *,
    norm: str | float = "inf",
    clip: Clip | None = None,
    rank: int = 3,
    sweeps: int = 3,
    hardest: float = 0.2,
    reduction: str = "mean",
) -> Any:
    """Return the cross-entropy of the worst scores that are found in the semidefinite relaxation of each input's ball.

    It trains for the relaxation that `certify` proves with. It lies between an attack's loss and the relaxation's
    optimum, so it is an estimate, and certifies nothing.

    Args:
        module: a classifier made of affine layers and activations. Dropout is off. A batch normalisation in train mode
            takes its statistics from `inputs`, and updates its running ones.
        inputs, labels: a batch, with class numbers, one-hot rows or soft rows.
        radius: a number, or a tensor with one for each row or feature.
        norm: "inf" or 2.
        clip: `(low, high)` that the balls are cut to.
        rank: the rows that each input becomes. With one row, this is adversarial training.
        sweeps: the steps of the search. A higher rank and more sweeps come nearer to the optimum, at a cost in
            proportion to their product.
        hardest: the share of the batch that is relaxed, but at least 8 inputs. These are the ones on which a two-step
            attack has the highest loss, and the others keep that loss. With 1, all are relaxed and none is attacked.
        reduction: "mean", "sum", or "none" for the loss of each input.
    """
    balls = Balls.checked(inputs, radius, norm, clip)
    rank, sweeps = checked_count(rank, 1, "rank"), checked_count(sweeps, 1, "sweeps")
    if reduction not in _REDUCTIONS:
        raise InputError(f'the reduction must be "mean", "sum" or "none", not {reduction!r}')
    if not (isinstance(hardest, Real) and 0 < float(hardest) <= 1):
        raise InputError(f"`hardest` must be a share of the batch, above 0 and at most 1, not {hardest!r}")
    require(inputs == inputs.clamp(*balls.clip), "some inputs lie outside the clip range, or are not numbers")
    is_whole, is_differentiable = rank == 1 or hardest == 1, torch.is_grad_enabled()
    # The sweeps keep tensors for their backward passes, which those of inference mode do not allow.
    with torch.inference_mode(False), torch.set_grad_enabled(is_differentiable), fixed_statistics(module, inputs):
        first = Relaxation(module, balls, rank if is_whole else 1)
        scores, shares = first.worst_scores(labels, sweeps if is_whole else _ATTACK_STEPS)
        losses = functional.cross_entropy(scores, shares, reduction="none")
        if not is_whole:
            rows = losses.topk(min(len(losses), max(_FEWEST_RELAXED, math.ceil(hardest * len(losses))))).indices
            relaxed = Relaxation(module, balls.taken(rows), rank).worst_scores(shares[rows], sweeps)
            losses = losses.scatter_reduce(0, rows, functional.cross_entropy(*relaxed, reduction="none"), "amax")
    watch_for_collapse(module, scores, shares)
    return _REDUCTIONS[reduction](losses)


def margin_loss(logits: Any, labels: Any, penalty: LipschitzPenalty, radius: Any) -> Any:
    """Return the cross-entropy after raising each other class's logit by `radius` times its margin's constant.

    `penalty` is made with `margin="all"`, unless the module has one output. The radius may differ by row.
    """
    if not isinstance(penalty, LipschitzPenalty):
        raise InputError(f"margin_loss needs a LipschitzPenalty, not a {type(penalty).__name__}")
    scores = class_scores(logits)
    shares, radii = class_shares(labels, scores), fitted_radius(radius, scores[:, :1])
    watch_for_collapse(penalty, scores, shares)
    return functional.cross_entropy(scores + radii * (shares @ penalty._by_pair(scores.shape[1]).to(shares)), shares)


def interval_loss(
    module: Any,
    inputs: Any,
    labels: Any,
    radius: Any,
    *,
    clip: Clip | None = None,
    share: float = 0.4,
    steps: int = 2,
    method: str = "intervals",
) -> Any:
    """Return the cross-entropy of the worst margins that are estimated on a box near an adversarial point.

    PGD with `steps` steps searches the l-inf ball of `radius`. The box around the point that it finds has `share`
    of that radius, and lies in the ball. A share of 0 is adversarial training, and 1 is IBP training.
    The margins are those of `estimate_bounds` with this `method`. All points stay within `clip`.
    """
    if not (isinstance(share, Real) and 0 <= float(share) <= 1):
        raise InputError(f"the share of the radius must be from 0 to 1, not {share}")
    balls = Balls.checked(inputs, radius, "inf", clip)
    attacked, (low, high) = _attacked(module, balls, labels, steps), balls.box()
    half_width = share * (high - low) / 2
    box = run_on_boxes(module, [BoxNode(attacked.clamp(low + half_width, high - half_width), half_width)], method)
    node = box.scores[0] if box.scores else box.node
    scores = class_scores(node.centre)
    shares = class_shares(labels, scores)
    watch_for_collapse(module, scores, shares)
    # The cross-entropy is the log-sum-exp of each class's score minus the labels' mean score.
    each = class_scores(torch.eye(node.centre[0].numel(), dtype=scores.dtype, device=scores.device)).T
    return upper_ends(node, each[:, None] - shares @ each, method).logsumexp(1).mean()


def adversarial_examples(
    module: Any,
    inputs: Any,
    labels: Any,
    radius: Any,
    *,
    norm: str | float = "inf",
    clip: Clip | None = None,
    steps: int = 1,
) -> Any:
    """Find inputs within `radius` that raise the cross-entropy, by PGD from a random start.

    It takes so many `steps` in the `norm` "inf" or 2, and stays within `clip`. The module runs in eval mode, and the
    gradients of its parameters are left alone.
    """
    return _attacked(module, Balls.checked(inputs, radius, norm, clip), labels, steps)


def _attacked(module: Any, balls: Balls, labels: Any, steps: int) -> Any:
    inputs, radius, shares = balls.centres, balls.radius, None

    def lengths(values: Any) -> Any:
        norms = values.flatten(1).norm(dim=1).clamp_min(torch.finfo(values.dtype).tiny)
        return norms.reshape(-1, *[1] * (values.ndim - 1))

    def projected(change: Any) -> Any:
        if balls.is_euclidean:
            return (inputs + change / lengths(balls.in_radii(change)).clamp(min=1)).clamp(*balls.clip)
        return (inputs + change.clamp(-radius, radius)).clamp(*balls.clip)

    with as_function(module), with_gradients():
        spread = radius / inputs[0].numel() ** 0.5 if balls.is_euclidean else radius
        points = projected(torch.empty_like(inputs).uniform_(-1, 1) * spread)
        for _ in range(checked_count(steps, 0, "steps")):
            scores = class_scores(module(points.requires_grad_().clone()))
            shares = class_shares(labels, scores) if shares is None else shares
            (gradient,) = torch.autograd.grad(functional.cross_entropy(scores, shares, reduction="sum"), points)
            direction = gradient * radius / lengths(gradient * radius) if balls.is_euclidean else gradient.sign()
            points = projected(points.detach() - inputs + radius * min(_LONGEST_STEP, _TRAVEL / steps) * direction)
    return points
