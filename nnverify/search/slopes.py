"""Optimise the free choices of a linear bound by Adam. Only `NeuronBounds` turns them into bounds.

The gradient comes from a forward pass through the relaxed network at the input that attains the bound.
"""

from dataclasses import dataclass

import numpy as np

from nnverify.arrays import Array, row_norms, times, unit_rows
from nnverify.proof.layers import Affine
from nnverify.proof.linear import NeuronBounds, chord_slopes, dot
from nnverify.proof.trees import Slopes, neuron_spans
from nnverify.resources import Deadline


@dataclass(frozen=True)
class Tuned:
    """Per item: the best choices, their unproved value, the input that attains it, and each neuron's coefficient."""

    slopes: Slopes
    values: Array
    points: Array
    coefficients: Array


def usual_slopes(bounds: NeuronBounds, mixtures: Array) -> Slopes:
    nearer = (
        np.concatenate([np.zeros((*bounds.domain.lower.shape[:-1], 0)), *map(np.add, bounds.lower, bounds.upper)], -1)
        > 0
    )
    shape = (len(mixtures), nearer.shape[-1])
    return Slopes(mixtures, np.broadcast_to(nearer * np.uint8(255), shape), np.zeros(shape, np.float32))


class _Relaxation:
    def __init__(self, bounds: NeuronBounds, objective: Affine) -> None:
        self.bounds, self.objective, self.spans = bounds, objective.densified(), neuron_spans(bounds)
        empty = np.zeros((*bounds.domain.lower.shape[:-1], 0))
        lower, upper = (np.concatenate([empty, *ends], -1) for ends in (bounds.lower, bounds.upper))
        self.unstable, self.chord = (lower < 0) & (upper > 0), chord_slopes(lower, upper)
        self.lift = -self.chord * np.minimum(lower, 0)
        self.sides = (lower == 0).astype(float) - (upper == 0)  # where a split has cut the range
        self.offset, self.scale = bounds.domain.enclosure()

    def evaluate(self, mixtures: Array, below: Array, extra: Array) -> tuple[Array, Array, Array, Array, Array]:
        """The values, the inputs that attain them, the coefficients, the pre-activations there, and the rows."""
        layers = self.bounds.layers
        rows = {source: mixtures @ weight.mid for source, weight in self.objective.weights.items()}
        on_output, slopes, total = (np.zeros(below.shape), np.zeros(below.shape), mixtures @ self.objective.bias.mid)
        for k, span in reversed(list(enumerate(self.spans))):
            on_output[:, span] = own = rows.pop(k + 1, 0.0 * below[:, span])
            slopes[:, span] = np.where((own < 0) & self.unstable[..., span], below[:, span], self.chord[..., span])
            on_input = own * slopes[:, span] + extra[:, span]
            total += on_input @ layers[k].bias.mid
            for source, weight in layers[k].weights.items():
                rows[source] = times(on_input, weight.mid) + rows.get(source, 0)
        on_input = rows.get(0, np.zeros((len(total), self.offset.shape[-1])))
        points = self.offset + self.scale * (
            np.sign(on_input) if self.bounds.domain.center is None else unit_rows(on_input)
        )
        lifts = self.lift * (on_output > 0)
        sources, z = [points], np.empty(below.shape)
        for layer, span in zip(layers, self.spans):
            z[:, span] = layer(sources)
            sources.append(slopes[:, span] * z[:, span] + lifts[:, span])
        return (total + dot(on_input, points) + dot(on_output, lifts), points, on_output, z, self.objective(sources))


def tune(
    bounds: NeuronBounds,
    objective: Affine,
    start: Slopes,
    steps: int,
    deadline: Deadline,
    mix: bool = False,
    goal: float = -np.inf,
) -> Tuned:
    """One item per node, or many on bounds without nodes. With `mix`, the mixtures of the rows are optimised too."""
    relaxation = _Relaxation(bounds, objective)
    sides, splits = relaxation.sides, bool(relaxation.sides.any())
    current = [start.mixtures.astype(float), start.below / 255, start.extra * np.abs(sides)]
    least = np.full(len(start.below), np.inf)
    best = [part.copy() for part in (*current, np.zeros((len(start.below), relaxation.offset.shape[-1])), current[1])]

    means, squares = [0.0 * part for part in current], [0.0 * part for part in current]
    with np.errstate(all="ignore"):
        for step in range(steps + 1):
            values, points, on_output, z, rows = relaxation.evaluate(*current)
            better = ~(values >= least)
            for kept, part in zip(best, (*current, points, on_output)):
                kept[better] = part[better]
            least = np.where(better, values, least)
            if step == steps or deadline.passed or np.all(least < goal):
                break
            rate = 0.25 * 0.2 ** (step / steps)
            centred = rows - dot(rows, current[0])[:, None]
            for k, gradient in enumerate(
                [centred if mix else None, np.minimum(on_output, 0) * z, z if splits else None]
            ):
                if gradient is not None:
                    means[k] += 0.3 * (gradient - means[k])
                    squares[k] += 0.05 * (gradient * gradient - squares[k])
                    move = (
                        means[k]
                        / (np.sqrt(squares[k]) + 1e-300)
                        * (rate * np.sqrt(1 - 0.95 ** (step + 1)) / (1 - 0.7 ** (step + 1)))
                    )
                    current[k] = current[k] - (move if k < 2 else move * _typical(on_output, relaxation.spans))
            if mix:
                current[0] = np.maximum(current[0], 0) + 1e-12
                current[0] /= current[0].sum(axis=1, keepdims=True)
            np.clip(current[1], 0, 1, out=current[1])
            current[2] = np.where(current[2] * sides > 0, current[2], 0) if splits else current[2]
    mixtures, below, extra, points, on_output = (np.nan_to_num(part) for part in best)
    return Tuned(
        Slopes(mixtures, np.round(below * 255).astype(np.uint8), extra.astype(np.float32)), least, points, on_output
    )


def _typical(on_output: Array, spans: list[slice]) -> Array:
    sizes = np.abs(on_output)
    for span in spans:
        sizes[:, span] = 0.5 * (sizes[:, span] + row_norms(sizes[:, span]) / np.sqrt(span.stop - span.start))
    return sizes
