"""Differentiable estimates of bounds on a module's outputs, by IBP or CROWN-IBP."""

from typing import Any, NamedTuple

import torch
from torch.nn.modules.batchnorm import _BatchNorm

from nnverify.errors import InputError
from nnverify.notebooks import html_table
from nnverify.training.arguments import require
from nnverify.training.boxes import BoxNode, largest
from nnverify.training.gating import as_function
from nnverify.training.intervals import BoxTensor

_METHODS = ("intervals", "linear")
_NOT_PROVED = "these are estimates, since their rounding is not directed; nnverify.bounds proves ranges"


class EstimatedBounds(NamedTuple):
    """Lower and upper bounds, with a row for each box. They are estimates: nothing accounts for their rounding."""

    lower: Any
    upper: Any

    def _repr_html_(self) -> str:
        lower, upper = (end.detach().reshape(len(end), -1) for end in self)
        columns = zip(lower.amin(0).tolist(), upper.amax(0).tolist(), (upper - lower).mean(0).tolist())
        rows = ([k, *(f"{value:.6g}" for value in figures)] for k, figures in enumerate(columns))
        return html_table(["output", "least lower", "greatest upper", "mean width"], rows, [_NOT_PROVED])


def estimate_bounds(
    module: Any, lower: Any, upper: Any, *, method: str = "intervals", combinations: Any = None
) -> EstimatedBounds:
    """Estimate differentiable bounds on the outputs for a batch of boxes, on the module's device. They prove nothing.

    Dropout is off. A batch normalisation in train mode takes its statistics from the centres of the boxes, and updates
    its running ones.

    Args:
        module: a `torch.nn.Module` that returns one tensor.
        lower, upper: the boxes' ends, with the batch first; for a module with several inputs, a tuple of each.
        method: "intervals" (IBP); or "linear" (CROWN-IBP), which adds one backward pass of CROWN on those intervals.
        combinations: weights of shape (row, output) or (box, row, output). These sums are bounded instead.
    """
    pairs = list(zip(lower, upper)) if isinstance(lower, list | tuple) else [(lower, upper)]
    for low, high in pairs:
        if not (torch.is_tensor(low) and torch.is_tensor(high) and low.shape == high.shape):
            raise InputError("the ends of the boxes must be tensors of one shape")
        require(low <= high, "a box is empty: some lower end is above its upper end, or is not a number")
    output = run_on_boxes(module, [BoxNode.between(*pair) for pair in pairs], method)
    if combinations is not None:
        return EstimatedBounds(*_ends(output.node, _rows(output.node, combinations), method))
    node, final = output.scores or (output.node, lambda *ends: ends)
    if method == "intervals":
        return EstimatedBounds(*final(*node.ends))
    each = torch.eye(node.centre[0].numel(), dtype=node.centre.dtype, device=node.centre.device)
    return EstimatedBounds(*final(*(end.reshape(node.centre.shape) for end in _ends(node, _rows(node, each), method))))


def run_on_boxes(module: Any, inputs: list[BoxNode], method: str) -> BoxTensor:
    if method not in _METHODS:
        raise InputError(f'the method must be "intervals" or "linear", not {method!r}')
    with as_function(module, but=(_BatchNorm,)):
        output = module(*(BoxTensor(node, method == "linear") for node in inputs))
    if not isinstance(output, BoxTensor):
        raise InputError(f"the module must return one tensor that depends on its input, not a {type(output).__name__}")
    return output


def upper_ends(output: BoxNode, rows: Any, method: str) -> Any:
    """Return upper bounds of shape (box, row), for rows of shape (row, box, output).

    IBP folds the rows into a last linear layer, and so avoids that layer's slack.
    """
    rows = rows.reshape(len(rows), *output.centre.shape) if output.centre.ndim > 1 else rows
    if output.centre.ndim == 1:
        output = BoxNode(
            output.centre[:, None], output.radius[:, None], [output], lambda weights: ([weights[..., 0]], ())
        )
    by_ibp = largest(output, rows, lambda node: node is output and node.is_dense)
    return by_ibp if method == "intervals" else torch.minimum(by_ibp, largest(output, rows, lambda node: True))


def _ends(output: BoxNode, rows: Any, method: str) -> tuple[Any, Any]:
    if method == "intervals":  # IBP's bounds are symmetric about the centre
        upper = upper_ends(output, rows, method)
        return 2 * torch.einsum("rio,io->ir", rows, output.centre.reshape(len(upper), -1)) - upper, upper
    negated, upper = upper_ends(output, torch.cat([-rows, rows]), method).chunk(2, dim=1)
    return -negated, upper


def _rows(output: BoxNode, combinations: Any) -> Any:
    count, size = len(output.centre), output.centre[0].numel()
    rows = torch.as_tensor(combinations, dtype=output.centre.dtype, device=output.centre.device)
    if rows.ndim not in (2, 3) or rows.shape[-1] != size or rows.shape[:-2] not in ((), (count,)):
        raise InputError(
            f"the combinations must have the shape (rows, {size}) or ({count}, rows, {size}), not {tuple(rows.shape)}"
        )
    return rows.expand(count, -1, -1).transpose(0, 1)
