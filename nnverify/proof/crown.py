"""IBP and CROWN bounds on a network over a box or ball.

CROWN is from Zhang et al., "Efficient Neural Network Robustness Certification with General Activation Functions". It is
a backward pass of coefficients. A neuron's "range" is its pre-activation bounds.

At each neuron, a h = g z + (a h - g z) for any g, and its activation bounds the bracket on the range of z.
So every choice of g gives a true bound. Here a is `on_output` and g is `on_input`, both of shape (row, neuron).

Boxes and ranges may have a first axis, one entry per node of a search. Each row that is bounded then has an owner,
the node that it belongs to.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from nnverify.arithmetic.floats import FLOATS, Arithmetic
from nnverify.arithmetic.rounding import down, gamma, inflate, up
from nnverify.arrays import Array, owned
from nnverify.kernels.lanes import LANES
from nnverify.network.domain import EVERY_NODE, Domain
from nnverify.network.layers import Affine, Layers, Phases, non_lipschitz_names, weight_count
from nnverify.network.weights.patches import Patch
from nnverify.proof.backward import Live, OnPatches, Patches, pulled_back, rows_of
from nnverify.proof.compiled_crown import CompiledCrown, suits_kernel
from nnverify.proof.tiles import neighbours_together, tiles

# Given a layer's number, the coefficients a, and the ranges of their z: the coefficients g.
Choice = Callable[[int, Patch, Array, Array], Array]
_TERMS_PER_BATCH, _MOST_BLOCKS = 2e9, 512  # of the kernel, between two looks at the clock
_LARGEST_REACH = 2.0**600
_EVEN, _TILT = 2.0**-36, 2.0**-32
_LAYERS_PASSED, _LEAST_HORIZON = 40_000, 8  # by the passes from all layers together; stored proofs depend on these
_EVEN_NOISE = 0.3  # a share of a layer's rounding allowance; |lower| and upper often differ by a whole allowance


def horizon(depth: int) -> int:
    """Return how many layers the pass for a range goes back. Earlier curves and products count by their ranges.

    An unrolled recurrent network has thousands of layers, and whole passes from each would take their square.
    """
    return max(_LEAST_HORIZON, _LAYERS_PASSED // max(1, depth))


def box_image(layer: Affine, ends: Mapping[int, tuple[Array, Array]], noise: Array) -> tuple[Array, Array]:
    """Bound a layer by one step of IBP, from the bounds of its sources. `noise` allows for rounding."""
    boxes = {source: Domain(*pair).enclosure() for source, pair in ends.items()}
    middle = layer({source: box[0] for source, box in boxes.items()})
    spread = inflate(layer.reach({source: box[1] for source, box in boxes.items()}) + noise)
    return down(middle - spread), up(middle + spread)


def ball_image(layer: Affine, center: Array, radius: float, noise: Array) -> tuple[Array, Array]:
    """Bound a layer that reads only the inputs, on an l2 ball."""
    middle = layer([center])
    squares = layer.sizes[0].squares().forward(np.ones(len(center)))
    spread = inflate(radius * np.sqrt(inflate(squares, layer.fan_in)) + noise, 2)
    return down(middle - spread), up(middle + spread)


@dataclass
class NeuronBounds:
    """Proved pre-activation bounds of the first `len(lower)` layers."""

    layers: Layers
    domain: Domain
    lower: list[Array] = field(default_factory=list)
    upper: list[Array] = field(default_factory=list)
    noise: list[Array] = field(default_factory=list)  # what rounding can do to each layer, on the whole domain
    strict: list[tuple[int, int]] = field(default_factory=list)  # (layer, neuron) that is proved never to be zero
    arithmetic: Arithmetic = FLOATS

    @classmethod
    def of(cls, layers: Layers, domain: Domain, arithmetic: Arithmetic = FLOATS) -> "NeuronBounds":
        """Bound every hidden layer by IBP and then CROWN."""
        bounds = cls(layers, domain, arithmetic=arithmetic)
        for k in range(len(layers) - 1):
            bounds.bound_by_ibp(k)
            bounds.tighten(k, bounds.improvable(k))
        return bounds

    @property
    def complete(self) -> bool:
        return len(self.lower) == len(self.layers) - 1

    def __getitem__(self, nodes: Any) -> "NeuronBounds":
        """Return a copy of some nodes. Without nodes, the index `None` makes them one node, and `...` copies them."""
        domain = replace(self.domain, lower=self.domain.lower[nodes].copy(), upper=self.domain.upper[nodes].copy())
        lower, upper = ([end[nodes].copy() for end in ends] for ends in (self.lower, self.upper))
        return replace(self, domain=domain, lower=lower, upper=upper)

    def phases(self) -> Phases:
        unstable = [self.in_doubt(k) for k in range(len(self.lower))]
        active = [layer.activation.is_on(lower) for layer, lower in zip(self.layers, self.lower)]
        for k, neuron in self.strict:
            active[k][neuron] = self.upper[k][neuron] > 0
            unstable[k][neuron] = False
        return Phases(active, unstable)

    def in_doubt(self, k: int) -> Array:
        return self.layers[k].activation.in_doubt(self.lower[k], self.upper[k])

    def needs_range(self, k: int) -> Array:
        return self.layers[k].activation.needs_range(self.lower[k], self.upper[k])

    def ends_for(self, layer: Affine) -> dict[int, tuple[Array, Array]]:
        """Return the bounds of the sources that a layer reads, and of the inputs."""
        ends = {0: (self.domain.lower, self.domain.upper)}
        for source in layer.reads - {0}:
            if source > len(self.lower):
                raise ValueError("it reads a layer that has no ranges")
            ends[source] = self.layers[source - 1].activation.values(self.lower[source - 1], self.upper[source - 1])
        return ends

    def live(self) -> Live:
        """Mask, per source, all but the neurons that are always inactive. With nodes, every neuron counts."""
        masks = (layer.activation.may_pass(upper) for layer, upper in zip(self.layers, self.upper) if upper.ndim == 1)
        return {k + 1: mask for k, mask in enumerate(masks) if mask is not None}

    def first(self, count: int) -> "NeuronBounds":
        """Return the same bounds, for the first layers only."""
        strict = [place for place in self.strict if place[0] < count]
        return replace(
            self, lower=self.lower[:count], upper=self.upper[:count], noise=self.noise[:count], strict=strict
        )

    def bound_by_ibp(self, k: int) -> None:
        """Bound layer k by IBP. It is either the next layer, or an earlier one whose bounds are tightened."""
        layer = self.layers[k]
        earlier = self.first(k)
        if k == len(self.lower):
            shape = (*self.domain.lower.shape[:-1], layer.size)
            self.lower = [*self.lower, np.full(shape, -np.inf)]
            self.upper = [*self.upper, np.full(shape, np.inf)]
            self.noise = [*self.noise, earlier.noise_of(layer)]
        elif self.domain.lower.ndim == 1 and non_lipschitz_names(
            self.layers[:k]
        ):  # the first ranges may have been huge
            self.noise = [*self.noise[:k], np.fmin(self.noise[k], earlier.noise_of(layer)), *self.noise[k + 1 :]]
        ends = earlier.ends_for(layer)
        if selection := layer.selection:
            lower, upper = selection.ends(*ends[selection.source])
        else:
            lower, upper = self.arithmetic.run(box_image, layer, ends, self.noise[k])
        self.lower[k] = np.maximum(self.lower[k], lower)
        self.upper[k] = np.minimum(self.upper[k], upper)
        if self.domain.center is not None and list(layer.weights) == [0]:
            lower, upper = self.arithmetic.run(ball_image, layer, self.domain.center, self.domain.radius, self.noise[k])
            self.lower[k] = np.maximum(self.lower[k], lower)
            self.upper[k] = np.minimum(self.upper[k], upper)

    def is_loose(self, k: int) -> bool:
        """Return whether IBP can be loose on layer k. It is exact on a single matrix of the inputs, except in l1."""
        return self.domain.norm == "1" or any(
            source > 0 or not weight.is_folded for source, weight in self.layers[k].weights.items()
        )

    def improvable(self, k: int) -> tuple[Array, ...]:
        """Return the indices of the neurons of layer k whose bounds CROWN may tighten."""
        return np.nonzero(self.needs_range(k) & self.is_loose(k))

    def tighten(self, k: int, places: tuple[Array, ...]) -> None:
        """Tighten by CROWN both bounds of the neurons at these indices of layer k."""
        both = tuple(np.tile(part, 2) for part in places)
        signs = np.repeat([1.0, -1.0], len(places[-1]))
        self.narrow_ends(k, both, signs)

    def narrow_ends(
        self,
        k: int,
        places: tuple[Array, ...],
        signs: Array,
        each: Callable[[Any, Any], Iterable[Any]] = map,
        is_stopped: Callable[[], bool] = lambda: False,
    ) -> Array:
        """Do as `narrow` for any number of ends, in batches that `each` runs. Returns a mask of those done."""
        live, neurons, is_done, compiled = self.live(), places[-1], np.zeros(len(signs), bool), None
        compiles = self.arithmetic.compiles and self.domain.norm == "2"
        if len(neurons) and len(places) == 1 and compiles and suits_kernel(self.layers[: k + 1]):
            compiled, signs = self._compiled_crown(k, live), np.where(signs > 0, 1.0, -1.0)
            size = LANES * int(np.clip(_TERMS_PER_BATCH / weight_count(self.layers[: k + 1]), 1, _MOST_BLOCKS))
            batches = np.split(neighbours_together(self.layers, k, neurons), range(size, len(neurons), size))
        else:
            batches = tiles(self.layers, k, neurons, self.domain.lower.shape[-1])

        def narrow_batch(batch: Array) -> None:
            if is_stopped():
                return
            if compiled is None:
                self.narrow(k, tuple(part[batch] for part in places), signs[batch], live)
            else:
                self._take_limits(k, (neurons[batch],), signs[batch], compiled.limits(neurons[batch], signs[batch]))
            is_done[batch] = True

        list(each(narrow_batch, batches))
        return is_done

    def _compiled_crown(self, k: int, live: Live) -> CompiledCrown:
        lines, masks, slack = [], [], []
        for j, (layer, lower, upper, noise) in enumerate(zip(self.layers[:k], self.lower, self.upper, self.noise)):
            lines.append(layer.activation.crown_lines(self.tilted(j, lower, upper, noise), upper))
            masks.append(live.get(j + 1, np.ones(layer.size, bool)))
            slack.append(self.rounding_of(j, Patch(np.arange(layer.size), lower)))
        return CompiledCrown(self.layers[: k + 1], self.domain, lines, masks, [*slack, self.noise[k]])

    def narrow(self, k: int, places: tuple[Array, ...], signs: Array, live: Live, choice: Choice | None = None) -> None:
        """Tighten by CROWN the upper (sign 1) or lower (sign -1) bounds of the neurons at these indices of layer k."""
        layer, neurons, signs = self.layers[k], places[-1], np.where(signs > 0, 1.0, -1.0)
        on_sources = rows_of(layer, neurons, live)
        for (patch,) in on_sources.values():
            np.multiply(patch.values, signs[:, None], out=patch.values)
        constants = up(signs * layer.bias.mid[neurons] + self.noise[k][neurons])
        limits = self.arithmetic.run(NeuronBounds.backward, self, on_sources, constants, places[0], choice, live)
        self._take_limits(k, places, signs, limits)

    def _take_limits(self, k: int, places: tuple[Array, ...], signs: Array, limits: Array) -> None:
        for sign, mask in ((1.0, signs > 0), (-1.0, signs < 0)):
            self.restrict(k, tuple(part[mask] for part in places), sign, limits[mask])

    def restrict(self, k: int, places: Any, sign: float, limit: Array | float) -> None:
        """Record that sign * z <= limit."""
        if sign > 0:
            self.upper[k][places] = np.fmin(self.upper[k][places], limit)
        else:
            self.lower[k][places] = np.fmax(self.lower[k][places], -limit)

    def tilt(self, k: int) -> None:
        """Widen the ranges that are symmetric about zero. Otherwise rounding would pick CROWN's lower slope."""
        if self.layers[k].activation.has_phases:
            lower, upper = self.lower[k], self.upper[k]
            is_even = np.abs(lower + upper) < _EVEN * upper
            lower[is_even] = -upper[is_even] * (1 + _TILT)

    def even_margins(self, k: int, lower: Array, upper: Array, noise: Array) -> Array:
        """Return a widening that breaks the tie for each range that is symmetric up to rounding, and else zero."""
        with np.errstate(invalid="ignore"):
            tolerance = np.minimum(_EVEN * upper + _EVEN_NOISE * noise, upper / 16)
            return np.where((np.abs(lower + upper) < tolerance) & (not self.layers[k].is_linear), 2 * tolerance, 0.0)

    def tilted(self, k: int, lower: Array, upper: Array, noise: Array) -> Array:
        """Return the lower bounds from which CROWN picks its lines, so that every processor picks the same."""
        return lower - self.even_margins(k, lower, upper, noise) if self.arithmetic.tilts else lower

    def maximum(
        self, objective: Affine, choice: Choice | None = None, visited: Live | None = None, owner: Any = EVERY_NODE
    ) -> Array:
        """Bound the rows of a map of the sources from above. `choice` is also asked about the `visited` entries."""
        live = self.live()
        on_sources = rows_of(objective, np.arange(objective.size), live)
        for source, mask in (visited or {}).items():
            nothing = np.zeros((objective.size, np.count_nonzero(mask)))
            on_sources.setdefault(source, []).append(Patch(np.flatnonzero(mask), nothing))
        return self.arithmetic.run(
            NeuronBounds.backward,
            self,
            on_sources,
            up(objective.bias.mid + self.noise_of(objective)),
            owner,
            choice,
            live,
        )

    def noise_of(self, layer: Affine) -> Array:
        """Bound the error from uncertain weights and the rounding of a backward pass, per unit on each row."""
        extents = {source: _reach(*ends) for source, ends in self.ends_for(layer).items()}
        return self.arithmetic.run(Affine.noise, layer, extents, max(layer.size, layer.fan_in) + len(self.layers) + 2)

    def rounding_of(self, k: int, patch: Patch) -> Array:
        """Bound the error per unit coefficient on each z of layer k: `noise`, and the coefficient's own rounding."""
        return inflate(patch.of(self.noise[k]) + gamma(2) * _reach(patch.of(self.lower[k]), patch.of(self.upper[k])), 2)

    def first_passed(self, source: int) -> int:
        """Return the first layer that a pass from this source goes through. An objective's goes through all."""
        return (
            source - horizon(len(self.layers)) if source < len(self.layers) - 1 and self.arithmetic.has_horizon else 0
        )

    def backward(self, on_sources: Patches, total: Array, owner: Any, choice: Choice | None, live: Live) -> Array:
        """Bound `total` plus the coefficients times their sources from above. Without a choice, use CROWN's lines."""

        first = self.first_passed(max(on_sources, default=0)) if choice is None else 0

        def by_crown(k: int, patch: Patch) -> Patch:
            nonlocal total
            layer, patch = self.layers[k], self.layers[k].activation.completed(patch)
            lower, upper = patch.of(self.lower[k]), patch.of(self.upper[k])
            if k < first and not layer.activation.is_piecewise_linear:
                total = up(total + Domain(*layer.activation.values(lower, upper)).support(patch.values, owner))
                return patch.only(np.zeros(len(patch.entries), bool))
            if choice is None:
                lower = self.tilted(k, lower, upper, patch.of(self.noise[k]))
                on_input, gap = layer.activation.through_crown_lines(patch.values, lower, upper, owner)
                noise = self.rounding_of(k, patch)
            else:
                lower, upper = owned(lower, owner), owned(upper, owner)
                on_input = np.asarray(choice(k, patch, lower, upper), dtype=float)
                gap, noise = layer.activation.gap(patch.values, on_input, lower, upper), patch.of(self.noise[k])
            rounding = inflate(np.abs(on_input) @ noise, layer.size)
            total = up(up(up(total + gap) + on_input @ patch.of(layer.bias.mid)) + rounding)
            return Patch(patch.entries, on_input)

        on_inputs = pulled_back(self.layers, on_sources, by_crown, OnPatches(live))
        return total if on_inputs is None else up(total + self.domain.part(on_inputs).support(on_inputs.values, owner))


def _reach(lower: Array, upper: Array) -> Array:
    """Return upper bounds on the absolute values, at all nodes. Huge ones count as infinite.

    A coefficient that underflows loses up to 2^-1074 times its value's size, and `TINY` must cover that.
    """
    reach = np.atleast_2d(np.maximum(-lower, upper)).max(axis=0, initial=0)
    return np.where(reach > _LARGEST_REACH, np.inf, reach)
