"""What a claim about ranges is about: some outputs of a model, or linear combinations of them."""

from dataclasses import dataclass

import numpy as np

from nnverify.arithmetic.rounding import Interval
from nnverify.arrays import Array, Integers, Table
from nnverify.network.graph import Network
from nnverify.network.layers import Layers
from nnverify.network.nodes.activation import Activation
from nnverify.network.nodes.catalogue import ACTIVATIONS
from nnverify.readers.models.final_layers import with_final_inside

_MOST_TERMS = 6  # of a combination that is written out


@dataclass(frozen=True)
class Observed:
    """The quantities as a network: each is an output of the `layers`, after any increasing `curve`."""

    layers: Layers
    curve: Activation | None = None

    @property
    def size(self) -> int:
        return self.layers[-1].size

    def ends(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """Bound the quantities, from the bounds of the last layer."""
        return (lower, upper) if self.curve is None else self.curve.values(lower, upper)


@dataclass(frozen=True)
class Quantities:
    """The real `outputs`, or their `combinations`; `of_scores` before any final operator."""

    outputs: Integers
    combinations: Table | None
    of_scores: bool

    def __post_init__(self) -> None:
        if np.any(self.outputs < 0) or not (self.combinations is None or np.isfinite(self.combinations).all()):
            raise ValueError("it has a negative output, or a combination that is not finite")

    def layers(self, network: Network) -> Layers:
        *hidden, last = (network if self.of_scores or not network.final else with_final_inside(network)).layers
        rows = last[self.outputs]
        return [
            *hidden,
            (rows if self.combinations is None else rows.combined(Interval(self.combinations))).densified(),
        ]

    def observed(self, network: Network) -> Observed:
        """Return the quantities as layers and a curve.

        A final Tanh, Sigmoid or Softmax of two is kept out of the layers, so that a ReLU network stays one.
        """
        if network.final and not self.of_scores and self.combinations is None:
            outputs = [network.final.outputs[k] for k in self.outputs]
            curves = {
                "Sigmoid" if output.operator == "Softmax" and len(output.group) == 2 else output.operator
                for output in outputs
            }
            if curves in ({"Sigmoid"}, {"Tanh"}):
                rows = np.zeros((len(outputs), network.output_size))
                for row, output in zip(rows, outputs):
                    row[list(output.group)], row[output.score] = -1, output.sign
                *hidden, last = network.observed(rows)
                return Observed([*hidden, last.densified()], ACTIVATIONS[curves.pop()]())
        return Observed(self.layers(network))

    def names(self, network: Network) -> tuple[str, ...]:
        is_score = self.of_scores and network.final is not None
        names = [f"{'score' if is_score else 'output'} {k}" for k in self.outputs.tolist()]
        if self.combinations is not None:
            return tuple(_sum_text(row, names, number) for number, row in enumerate(self.combinations))
        if network.classes and not is_score:
            labels = [label if isinstance(label, str) else f"class {label}" for label in network.classes]
            return tuple(f"{name} ({labels[k]})" for name, k in zip(names, self.outputs))
        return tuple(names)


def _sum_text(row: Array, names: list[str], number: int) -> str:
    terms = [(factor, name) for factor, name in zip(row.tolist(), names, strict=True) if factor]
    if not 0 < len(terms) <= _MOST_TERMS:
        return f"stored combination {number}"
    words = (f"{'-' if k < 0 else '+'} {'' if abs(k) == 1 else f'{abs(k)!r} * '}{name}" for k, name in terms)
    return " ".join(words).removeprefix("+ ")


def input_name(network: Network, k: int) -> str:
    return [name for feature in network.features for name in feature.columns][k] if network.features else f"input {k}"
