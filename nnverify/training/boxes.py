"""IBP and CROWN-IBP on a batch of boxes, with each value as a centre and a radius.

The rounding is not directed. A node may keep `backward`, which is its step of CROWN's backward pass. That takes
coefficients of the node's deviation from its centre, of shape (row, *its shape). It returns coefficients of its
sources' deviations, and offsets as pairs of coefficients and values. Together these bound the given combination from
above.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch

from nnverify.errors import InputError

Backward = Callable[[Any], tuple[Sequence[Any], Sequence[tuple[Any, Any]]]]
_GRID = 9  # points at which a curve is compared with its chord
_numbers = itertools.count()


@dataclass(eq=False)
class BoxNode:
    """The IBP bounds of one tensor, with the nodes that it is computed from."""

    centre: Any
    radius: Any
    sources: Sequence["BoxNode"] = ()
    backward: Backward | None = None
    is_dense: bool = False  # it is the result of a linear layer
    batch_axis: int | None = 0  # None if it is lost
    number: int = field(default_factory=lambda: next(_numbers))

    def __post_init__(self) -> None:
        if any(source.batch_axis != 0 for source in self.sources):
            self.batch_axis = None

    @classmethod
    def between(cls, low: Any, high: Any, sources: Sequence["BoxNode"] = ()) -> "BoxNode":
        return cls((high + low) / 2, (high - low) / 2, sources)

    @property
    def ends(self) -> tuple[Any, Any]:
        return self.centre - self.radius, self.centre + self.radius


def affine(function: Callable[..., Any], on_radii: Callable[..., Any], sources: Sequence[BoxNode]) -> BoxNode:
    """Bound an affine `function` of the sources. `on_radii` is its linear part with absolute weights."""
    centres = [source.centre for source in sources]

    def backward(rows: Any) -> tuple[Sequence[Any], Any]:
        return torch.func.vmap(torch.func.vjp(function, *centres)[1])(rows), ()

    return BoxNode(function(*centres), on_radii(*(source.radius for source in sources)), sources, backward)


def scaled(source: BoxNode, centre: Any, factors: Any) -> BoxNode:
    """Bound an entrywise affine map, whose value at the centre is given."""
    if centre.shape != source.centre.shape:
        expanded = partial(torch.broadcast_to, size=centre.shape)
        source = affine(expanded, expanded, [source])
    return BoxNode(centre, source.radius * abs(factors), [source], lambda rows: ([rows * factors], ()))


def bilinear(
    function: Callable[[Any, Any], Any], on_sizes: Callable[[Any, Any], Any], left: BoxNode, right: BoxNode
) -> BoxNode:
    """Bound sums of products of the two nodes, relaxed by their tangent plane. `on_sizes` has absolute weights."""
    centre, gap = function(left.centre, right.centre), on_sizes(left.radius, right.radius)

    def backward(rows: Any) -> tuple[Sequence[Any], Any]:
        return torch.func.vmap(torch.func.vjp(function, left.centre, right.centre)[1])(rows), [(rows.abs(), gap)]

    radius = on_sizes(left.centre.abs(), right.radius) + on_sizes(left.radius, right.centre.abs()) + gap
    return BoxNode(centre, radius, [left, right], backward)


def product(left: BoxNode, right: BoxNode) -> BoxNode:
    corners = torch.stack([first * second for first in left.ends for second in right.ends])
    return narrowed(bilinear(torch.mul, torch.mul, left, right), corners.amin(0), corners.amax(0))


def narrowed(source: BoxNode, low: Any, high: Any) -> BoxNode:
    """Return a node for the same values, with bounds that were found in another way."""
    node = BoxNode.between(low, high, [source])
    shift = source.centre - node.centre
    node.backward = lambda rows: ([rows], [(rows, shift)])
    return node


def wave(source: BoxNode, phase: float) -> BoxNode:
    """Bound sin(z + phase). It is relaxed by the tangent at the centre, since its curvature is at most 1."""
    low, high = (end + phase for end in source.ends)
    ends = torch.stack([low.sin(), high.sin()])
    peak, trough = (((high - turn) / math.tau).floor() * math.tau + turn >= low for turn in (math.pi / 2, -math.pi / 2))
    value, slopes, remainder = (source.centre + phase).sin(), (source.centre + phase).cos(), source.radius**2 / 2
    tangent = BoxNode(value, source.radius, [source], lambda rows: ([rows * slopes], [(rows.abs(), remainder)]))
    return narrowed(tangent, torch.where(trough, -1, ends.amin(0)), torch.where(peak, 1, ends.amax(0)))


def staircase(function: Callable[[Any], Any], source: BoxNode) -> BoxNode:
    """Bound a rising step function, by IBP alone. Gradients pass straight through, as in training for quantisation."""
    low, high = (end + (function(end) - end).detach() for end in source.ends)
    return BoxNode.between(low, high, [source])


def relu(source: BoxNode) -> BoxNode:
    """Bound a ReLU. CROWN's relaxation has the chord above it, and the nearer of the slopes 0 and 1 below it."""
    low, high = (end.relu() for end in source.ends)
    centre, radius = (high + low) / 2, (high - low) / 2

    def backward(rows: Any) -> tuple[Sequence[Any], Any]:
        chords = radius / source.radius.clamp_min(torch.finfo(rows.dtype).tiny ** 0.5)
        is_nearer_on = (source.centre > 0).to(rows.dtype)
        negative = rows.clamp(max=0)
        return [(rows * chords).addcmul_(negative, is_nearer_on - chords)], [(negative, source.centre.relu() - centre)]

    return BoxNode(centre, radius, [source], backward)


def entrywise(function: Callable[[Any], Any], source: BoxNode, turn: float | None) -> BoxNode:
    """Bound a function that is monotone, or is so on both sides of its `turn`."""
    low, high = source.ends
    first, last = function(low.clone()), function(high.clone())
    least, most = torch.minimum(first, last), torch.maximum(first, last)
    if turn is not None:
        middle = function(torch.full_like(low, turn).clamp(low, high))
        least, most = torch.minimum(least, middle), torch.maximum(most, middle)
    node = BoxNode.between(least, most, [source])
    centre = node.centre

    def backward(rows: Any) -> tuple[Sequence[Any], Any]:
        """Relax the function parallel to its chord. Second differences allow for what lies between grid points."""
        rise = (last - first) / 2
        steps = torch.linspace(-1, 1, _GRID).tolist()
        gaps = torch.stack([function(source.centre + step * source.radius) - step * rise for step in steps]) - centre
        allowance = gaps.diff(n=2, dim=0).abs().amax(0)
        slopes = rise / source.radius.clamp_min(torch.finfo(rows.dtype).tiny ** 0.5)
        return [rows * slopes], [(rows.relu(), gaps.amax(0) + allowance), ((-rows).relu(), allowance - gaps.amin(0))]

    node.backward = backward if centre.shape == low.shape else None
    return node


def largest(output: BoxNode, rows: Any, is_followed: Callable[[BoxNode], bool]) -> Any:
    """Bound rows of the output from above, by a backward pass of CROWN through the nodes that are followed.

    Other nodes count with their IBP bounds. `rows` has the shape (row, *the output's shape), and the result (input,
    row).
    """
    waiting, total = {output: rows}, _per_input(rows, output.centre, rows.shape[1])
    while waiting:
        node = max(waiting, key=lambda node: node.number)
        node_rows = waiting.pop(node)
        if node.backward is None or not is_followed(node):
            offsets: Sequence[tuple[Any, Any]] = [(node_rows.abs(), node.radius)]
        else:
            pulled, offsets = node.backward(node_rows)
            for source, part in zip(node.sources, pulled):
                waiting[source] = waiting[source] + part if source in waiting else part
        if offsets and node.batch_axis != 0:
            raise InputError("the linear pass needs a module that keeps the batch on its first axis")
        for coefficients, values in offsets:
            total = total + _per_input(coefficients, values, len(total))
    return total


def _per_input(rows: Any, values: Any, count: int) -> Any:
    return torch.einsum("rin,in->ir", rows.reshape(len(rows), count, -1), values.reshape(count, -1))
