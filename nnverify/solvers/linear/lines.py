"""The linear relaxation that alpha-CROWN optimises, for a batch of items at once. Nothing here is proved.

Arrays are (block, entry, lane), with an item in each lane. The ReLUs are in `kernels/lines.py`.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from nnverify.arrays import NEAR_ZERO, Array
from nnverify.kernels.lanes import LANES, zero_rows
from nnverify.network.nodes.relu import chord_slopes
from nnverify.proof.crown import NeuronBounds
from nnverify.solvers.kernels.lines import RelaxedRelus, lines_backward, lines_forward
from nnverify.solvers.reduced import ReducedNetwork


def in_lanes(real: Any, values: Array, items: int | None = None) -> Array:
    """Lay out an (item, entry) array, or one row repeated for `items`, in lanes. Spare lanes repeat the last item."""
    count = len(values) if items is None else items
    lanes = zero_rows(real, -(-count // LANES), values.shape[-1])
    if values.ndim == 1:
        lanes[...] = values[:, None]
    else:
        padded = values[np.minimum(np.arange(len(lanes) * LANES), count - 1)] if count % LANES else values
        lanes[...] = padded.reshape(len(lanes), LANES, values.shape[-1]).swapaxes(1, 2)
    return lanes


def out_of_lanes(lanes: Array, items: int) -> Array:
    values = lanes.swapaxes(1, 2).reshape(len(lanes) * LANES, lanes.shape[1])[:items]
    return values if np.isfinite(values.sum()) else np.nan_to_num(values)


@dataclass(frozen=True)
class Choices:
    """The variables of alpha-CROWN: the rows' weights, the lower slopes, and the split multipliers of beta-CROWN."""

    mixtures: Array
    below: Array
    extra: Array


class LinearRelaxation:
    """A network with each open neuron replaced by a line.

    An evaluation leaves the maximising `inputs`, as offsets from the middle, and the `rows` and each `z` there.
    It also leaves each neuron's coefficient `on_output`, and the gradient `on_below`. That at `extra` is `z`.
    """

    def __init__(self, network: ReducedNetwork, bounds: NeuronBounds, items: int) -> None:
        self.network = network
        real, domain = network.real, bounds.domain
        lower, upper = (in_lanes(real, network.of_open(ends), items) for ends in (bounds.lower, bounds.upper))
        self.is_unstable = ((lower < 0) & (upper > 0)).astype(real)
        self.chord = np.where(lower >= 0, 1, np.nan_to_num(chord_slopes(lower, upper))).astype(real)
        self.lift = -self.chord * np.minimum(lower, 0)
        self.sides = (lower == 0).astype(real) - (upper == 0)  # of the splits
        self.has_extra = self.sides != 0
        self.curves = dict[int, Any]()
        items_apart = slice(None) if domain.lower.ndim > 1 else slice(1)  # without nodes, all share their ranges
        for k, (layer, span) in enumerate(zip(bounds.layers, network.spans)):
            ends = lower[items_apart, span, items_apart], upper[items_apart, span, items_apart]
            if (lines := layer.activation.alpha_crown_lines(*ends)) is not None:
                self.curves[k] = lines
                self.is_unstable[:, span] = self.lift[:, span] = 0
                self.has_extra[:, span] = domain.lower.ndim > 1
        self.is_ball = domain.center is not None
        self._l1_ball = None
        if domain.center is not None and domain.norm == "1":
            low, high = (np.atleast_2d(end)[0, network.free] for end in (domain.lower, domain.upper))
            self._l1_ball = replace(domain, lower=low, upper=high, center=domain.center[network.free])
        middle, reach = (
            domain.enclosure()
            if self.is_ball
            else (domain.lower / 2 + domain.upper / 2, domain.upper / 2 - domain.lower / 2)
        )
        self.centres, self.reach = (
            in_lanes(real, part[..., network.free], items) for part in (middle - network.middle, reach)
        )
        self.on_output, self.z, self.on_below = zero_rows(real, 3, *lower.shape[:2])
        self.inputs = zero_rows(real, *self.reach.shape[:2])
        self._values, self._pulls = zero_rows(real, 2, len(lower), network.slots)
        self._first_values = zero_rows(real, network.slots)
        self._first_values[network.neurons] = network.offsets[:, None]
        self._first_values[network.outputs] = network.output_offsets[:, None]
        self.rows = self._values[:, network.outputs]
        # The kernels run through the stages between these, and a smooth layer starts a run of its own.
        self._runs = list(
            itertools.pairwise(sorted({0, *self.curves, *(k + 1 for k in self.curves), len(network.spans) + 1}))
        )

    def evaluate(self, choices: Choices) -> Array:
        """Return the unproved bound of each item for these choices, with the shape (block, lane)."""
        network = self.network
        lines = RelaxedRelus(
            chord=self.chord,
            lift=self.lift,
            is_unstable=self.is_unstable,
            below=choices.below,
            extra=choices.extra,
            on_output=self.on_output,
            z=self.z,
            on_below=self.on_below,
            values=self._values,
            pulls=self._pulls,
        )
        self._pulls[...] = 0
        self._pulls[:, network.outputs] = choices.mixtures
        contacts = dict[int, list[Any]]()
        for first, end in reversed(self._runs):
            if first in self.curves:
                span = network.spans[first]
                on_output = self._pulls[:, network.neurons][:, span]
                self.chord[:, span], *contacts[first] = self.curves[first].chosen(on_output, choices.below[:, span])
            lines_backward[network.real](network.for_kernels, lines, first, end)
        self._choose_inputs(self._pulls[:, network.inputs])
        self._values[...] = self._first_values
        self._values[:, network.inputs] = self.inputs
        for first, end in self._runs:
            lines_forward[network.real](network.for_kernels, lines, first, end)
            if first in self.curves:
                self._finish_curves(first, choices.extra, *contacts[first])
        return _dots(choices.mixtures, self.rows) + _dots(choices.extra, self.z)

    def _choose_inputs(self, on_inputs: Array) -> None:
        if self._l1_ball is not None:  # the largest coefficients move first, each as far as the box lets it
            rows = on_inputs.swapaxes(1, 2)
            level, rooms = self._l1_ball.l1_level(rows)
            steps = rooms * (np.abs(rows) > level[..., None])
            is_last = np.abs(rows) == level[..., None]
            steps += (
                is_last
                * (self._l1_ball.radius - steps.sum(-1, keepdims=True))
                / np.maximum(1, is_last.sum(-1, keepdims=True))
            )
            self.inputs[...] = (np.sign(rows) * steps).swapaxes(1, 2)
        elif self.is_ball:
            np.multiply(
                on_inputs, self.reach / (np.sqrt(_dots(on_inputs, on_inputs))[:, None] + NEAR_ZERO), self.inputs
            )
        else:
            np.copysign(self.reach, on_inputs, self.inputs)
        self.inputs += self.centres

    def _finish_curves(self, k: int, all_extra: Array, lifts: Array, rise: Callable[[Array], Array]) -> None:
        """Finish the forward pass through the smooth layer k.

        z is left less the end of its range that `extra` is the multiplier of, or else as how far it lies outside.
        """
        span, lower, upper = self.network.spans[k], self.curves[k].lower, self.curves[k].upper
        z, extra = self.z[:, span], all_extra[:, span]
        self._values[:, self.network.neurons][:, span] += lifts
        self.on_below[:, span] = self.on_output[:, span] * rise(z)
        z -= np.where(extra > 0, lower, np.where(extra < 0, upper, np.clip(z, lower, upper)))
        self.sides[:, span] = np.where(extra != 0, extra, -z) * self.has_extra[:, span]

    def typical(self) -> Array:
        """Return the size that a split's multiplier is likely to need."""
        sizes = np.abs(self.on_output)
        for span in self.network.spans:
            layer_sizes = sizes[:, span]
            layer_sizes += np.sqrt(_dots(layer_sizes, layer_sizes) / max(1, layer_sizes.shape[1]))[:, None]
        return sizes / 2


def _dots(left: Array, right: Array) -> Array:
    return np.einsum("bnl,bnl->bl", left, right)
