"""A network as the solvers' kernels see it on one region: linear maps between the free inputs and the open neurons.

A neuron is open if it is unstable, is not constant, and the objective reads it. One that is dead, or that nothing open
reads, has no slot and costs nothing.
"""

import itertools
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from nnverify.arrays import Array, joined
from nnverify.kernels.grouped import GroupedProduct, product_table
from nnverify.network.layers import Phases
from nnverify.proof.crown import NeuronBounds
from nnverify.proof.pruning import PrunedNetwork, Slots
from nnverify.solvers.kernels.state import KernelNetwork
from nnverify.solvers.passes import Passes

_ROUNDINGS_OF_A_CONSTANT = 64  # a range that ends within so many of its own roundings above zero is only rounding


def varying_phases(bounds: NeuronBounds) -> Phases:
    """Return the proved phases, but count a ReLU whose output is only rounding as dead."""
    phases = bounds.phases()
    unstable = [
        mask & (upper > _ROUNDINGS_OF_A_CONSTANT * noise) if layer.activation.has_phases else mask
        for mask, layer, upper, noise in zip(phases.unstable, bounds.layers, bounds.upper, bounds.noise)
    ]
    return Phases(phases.active, unstable)


def read_phases(passes: Passes, phases: Phases, feeds_output: bool = True, first: int = 0) -> Phases:
    """Drop the neurons that the output does not depend on, such as a dominated input of a max pooling.

    The result starts at the layer `first`. Unless `feeds_output`, an active neuron stays only if an unstable one reads
    it. Two rows of coefficients go backward, one for each of these questions. They are random, so they vanish only
    where the weights cancel exactly.
    """
    random = np.random.default_rng(0)
    found = dict[int, Array]()
    top = np.zeros((2, len(passes.layers[-1].bias)), passes.real)
    top[0] = 1 + random.random(top.shape[1])
    passes.layers[-1].pull(top, found)
    active, unstable = [], []
    for k in reversed(range(first, len(phases.active))):
        rows = found.pop(k + 1) if k + 1 in found else np.zeros((2, len(phases.active[k])), passes.real)
        unstable.append(phases.unstable[k] & (rows[0] != 0))
        active.append(phases.active[k] & (rows[0 if feeds_output else 1] != 0))
        if k > first:
            rows *= phases.active[k]
            rows[:, unstable[-1]] = 1 + random.random(np.count_nonzero(unstable[-1]))
            passes.layers[k].pull(rows, found)
    return Phases(active[::-1], unstable[::-1])


class ReducedNetwork:
    """The free inputs and open neurons of a region, laid out in slots for the kernels.

    The last layer of `passes` is the objective. `with_outputs`, its rows are a last stage, in the slots `outputs`.
    `free` are the inputs that have a slot, `open` the open neurons of each layer, and `spans` their places among all.
    `columns` numbers those among all neurons. Every slot holds a value less its offset.
    """

    def __init__(self, passes: Passes, bounds: NeuronBounds, with_outputs: bool) -> None:
        self.passes, self.real = passes, passes.real
        varying = varying_phases(bounds)
        *hidden, objective = (quick.layer for quick in passes.layers)
        with np.errstate(all="ignore"):
            self.pruned = PrunedNetwork.of(hidden, varying, objective, with_outputs)
            self.middle = bounds.domain.enclosure()[0]
            *offsets, self.output_offsets = _offsets(passes, varying.active, self.middle)
        self.phases, self.active = self.pruned.phases, varying.active
        is_free = bounds.domain.upper > bounds.domain.lower
        self.free = np.flatnonzero(is_free)
        self.open = list(map(np.flatnonzero, self.phases.unstable))
        self.spans = list(itertools.starmap(slice, itertools.pairwise([0, *np.cumsum(self.phases.counts).tolist()])))
        self.columns = np.flatnonzero(joined(self.phases.unstable))
        self.offsets = self.of_open(offsets).astype(passes.real)

        slots = Slots()
        sources = slots.for_masks([is_free, *self.phases.unstable])
        targets = [slots.new(objective.size)] if with_outputs else []
        self.outputs = slice(self.neurons.stop, slots.count)
        sources[1:] = map(np.maximum, sources[1:], slots.for_masks(self.phases.active))
        stages = [self.pruned.applications(k, rows, sources, slots) for k, rows in enumerate([*sources[1:], *targets])]
        self.slots = slots.count
        self._products = list(map(GroupedProduct.of, itertools.chain(*stages)))
        ends = itertools.pairwise([0, *itertools.accumulate(map(len, stages))])
        table = [(*pair, span.start, span.stop) for pair, span in zip(ends, [*self.spans, slice(0, 0)])]
        self.for_kernels = KernelNetwork(
            products=product_table(self._products, self.real),
            stages=np.array(table, np.int64).reshape(-1, 4),
            offsets=self.offsets,
            inputs=len(self.free),
            open=len(self.columns),
        )

    @property
    def inputs(self) -> slice:
        return slice(len(self.free))

    @property
    def neurons(self) -> slice:
        """The slots of the open neurons."""
        return slice(len(self.free), len(self.free) + len(self.columns))

    @property
    def terms(self) -> int:
        """How many weights a pass applies."""
        return sum(product.terms for product in self._products)

    @cached_property
    def squared_products(self) -> Array:
        return product_table(self._products, self.real, is_squared=True)

    def of_open(self, values: Sequence[Array]) -> Array:
        """Gather the open neurons' entries from one array per layer, along the last axis."""
        parts = [layer_values.take(neurons, axis=-1) for layer_values, neurons in zip(values, self.open)]
        return np.concatenate(parts, axis=-1) if parts else np.zeros(0)


def _offsets(passes: Passes, active: Sequence[Array], middle: Array) -> list[Array]:
    """Return each layer's values, where the inputs are at their middle and all unstable neurons give zero."""
    sources = [middle[None].astype(passes.real)]
    values = []
    for k, layer in enumerate(passes.layers):
        values.append(layer(sources)[0])
        if k < len(active):
            sources.append((values[k] * active[k])[None])
    return values
