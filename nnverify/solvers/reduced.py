"""A network as the kernels see it on one region: linear maps between the free inputs and the open neurons.

A neuron is open if it is unstable, is not constant, and the objective reads it. One that is dead, or that nothing open
reads, has no slot and costs nothing.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from nnverify.arrays import Array, joined
from nnverify.network.layers import Phases
from nnverify.proof.linear import NeuronBounds
from nnverify.solvers.kernels.library import kernels
from nnverify.solvers.passes import Passes
from nnverify.solvers.products import UNUSED, GroupedProduct, grouped_product

_ROUNDINGS_OF_A_CONSTANT = 64  # a range that ends within so many of its own roundings above zero is only rounding


def varying_phases(bounds: NeuronBounds) -> Phases:
    """As the proved phases, but a ReLU whose output is only rounding counts as dead."""
    phases = bounds.phases()
    unstable = [
        mask & (upper > _ROUNDINGS_OF_A_CONSTANT * noise) if layer.activation.has_phases else mask
        for mask, layer, upper, noise in zip(phases.unstable, bounds.layers, bounds.upper, bounds.noise)
    ]
    return Phases(phases.active, unstable)


def read_phases(passes: Passes, phases: Phases, feeds_output: bool = True, first: int = 0) -> Phases:
    """Without the neurons that the output does not depend on, such as a player that another one dominates.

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
    """The last layer of `passes` is the objective. `with_outputs`, its rows are a last stage, in the slots `outputs`.

    `free` are the inputs that have a slot, `open` the open neurons of each layer, and `spans` their places among all.
    `columns` numbers those among all neurons. Every slot holds a value less its offset.
    """

    def __init__(self, passes: Passes, bounds: NeuronBounds, with_outputs: bool) -> None:
        self.kernels = kernels(passes.real)
        self.passes = passes
        varying = varying_phases(bounds)
        with np.errstate(all="ignore"):
            self.phases = read_phases(passes, varying, with_outputs)
            self.middle = bounds.domain.enclosure()[0]
            *hidden, self.output_offsets = _offsets(passes, varying.active, self.middle)
        self.active = varying.active
        self.free = np.flatnonzero(bounds.domain.upper > bounds.domain.lower)
        self.open = list(map(np.flatnonzero, self.phases.unstable))
        self.spans = list(itertools.starmap(slice, itertools.pairwise([0, *np.cumsum(self.phases.counts).tolist()])))
        self.columns = np.flatnonzero(joined(self.phases.unstable))
        self.offsets = self.of_open(hidden).astype(passes.real)
        self.slots = 0
        sources = self._slots_of_sources()
        first_output = self.slots
        targets = [*sources[1:], self._new_slots(len(self.output_offsets))] if with_outputs else sources[1:]
        self.outputs = slice(first_output, self.slots)
        self._stages = [self._products(k, rows, sources) for k, rows in enumerate(targets)]
        self.pointer = self._structure()

    @property
    def inputs(self) -> slice:
        return slice(len(self.free))

    @property
    def neurons(self) -> slice:
        """The slots of the open ones."""
        return slice(len(self.free), len(self.free) + len(self.columns))

    @property
    def terms(self) -> int:
        """How many weights a pass applies."""
        return sum(product.terms for stage in self._stages for product in stage)

    def of_open(self, values: Sequence[Array]) -> Array:
        """From one array per layer, the entries of the open neurons along the last axis."""
        parts = [own.take(neurons, axis=-1) for own, neurons in zip(values, self.open)]
        return np.concatenate(parts, axis=-1) if parts else np.zeros(0)

    def _new_slots(self, count: int) -> Array:
        self.slots += count
        return np.arange(self.slots - count, self.slots, dtype=np.int32)

    def _slots_of_sources(self) -> list[Array]:
        sizes = [len(self.middle), *map(len, self.active)]
        sources = [np.full(size, UNUSED, np.int32) for size in sizes]
        for slots, neurons in zip(sources, [self.free, *self.open]):
            slots[neurons] = self._new_slots(len(neurons))
        for slots, mask in zip(sources[1:], self.phases.active):
            slots[mask] = self._new_slots(int(mask.sum()))
        return sources

    def _products(self, k: int, rows: Array, sources: list[Array]) -> list[GroupedProduct]:
        if np.all(rows == UNUSED):
            return []
        layer = self.passes.layers[k]
        return [
            grouped_product(application, layer.numbers)
            for source, weight in layer.layer.weights.items()
            for application in weight.applications(rows, sources[source], self._new_slots)
        ]

    def _structure(self) -> Any:
        own, count = self.kernels, len(self.columns)
        products = [
            (
                len(product.rows.starts) - 1,
                own.fields(**vars(product.rows)),
                own.fields(**vars(product.columns)),
                own.pointer(product.weights),
            )
            for stage in self._stages
            for product in stage
        ]
        ends = itertools.pairwise([0, *itertools.accumulate(map(len, self._stages))])
        spans = [*self.spans, slice(count, count)]
        stages = [(first, end, span.start, span.stop) for (first, end), span in zip(ends, spans)]
        self._tables = own.new("Stage[]", stages), own.new("Product[]", products)
        return own.structure(
            "Network",
            slots=self.slots,
            inputs=len(self.free),
            open=count,
            stage_count=len(stages),
            stages=self._tables[0],
            products=self._tables[1],
            offsets=self.offsets,
        )


def _offsets(passes: Passes, active: Sequence[Array], middle: Array) -> list[Array]:
    """Each layer's values, where the inputs are at their middle and all unstable neurons give zero."""
    sources = [middle[None].astype(passes.real)]
    values = []
    for k, layer in enumerate(passes.layers):
        values.append(layer(sources)[0])
        if k < len(active):
            sources.append((values[k] * active[k])[None])
    return values
