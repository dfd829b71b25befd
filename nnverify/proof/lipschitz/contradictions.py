"""Prove by Farkas' lemma, in exact fractions, that some phases of a ReLU network hold on no open set of inputs.

Such a pattern is the gradient nowhere, so it does not count toward a Lipschitz constant. Unlike a bound in floating
point, this needs no region, and it also rules out a pattern that holds only where several kinks meet.
"""

from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction
from typing import ClassVar

import numpy as np

from nnverify.arrays import Array, dense
from nnverify.network.layers import Layers, curved_names
from nnverify.proof.lipschitz.problem import LipschitzProblem

as_fractions: Callable[[Array], Array] = np.frompyfunc(Fraction, 1, 1)


def has_exact_relus(layers: Layers) -> bool:
    """Return whether the hidden layers are piecewise linear, with weights that no folding has rounded."""
    parts = (part for layer in layers[:-1] for part in (layer.bias, *layer.weights.values()))
    return not curved_names(layers) and not any(part.radius().sum() for part in parts)


def phase_rows(problem: LipschitzProblem, convert: Callable[[Array], Array] = np.asarray) -> Array:
    """Return, for each fixed neuron, the coefficients of (1, x) in a row that is positive where it has its phase.

    A neuron that follows an unstable one has no such row, and gets zeros. `convert` chooses the type of the numbers.
    """
    phases, width = problem.phases, 1 + problem.inputs
    sources, values = [np.eye(problem.inputs, width, k=1, dtype=int)], []
    for k, layer in enumerate(problem.layers[:-1]):
        forms = convert(layer.bias.mid[:, None] * np.eye(1, width))
        for source, weight in layer.weights.items():
            forms = forms + convert(dense(weight.mid)) @ sources[source]
        values.append(forms)
        if phases.unstable[k].any():
            break
        sources.append(np.where(phases.active[k][:, None], forms, 0))
    rows = convert(np.zeros((len(problem.fixed), width)))
    for row, (neuron, side) in zip(rows, problem.fixed):
        k, place = problem.place(neuron)
        if k < len(values):
            row[:] = side * values[k][place]
    return rows


@dataclass(frozen=True)
class ContradictionEvidence:
    """Weights under which the `phase_rows` add up to a constant that they cannot have on an open set."""

    KIND: ClassVar = "contradiction"
    weights: tuple[Fraction, ...]

    def bounds(self, problem: LipschitzProblem) -> float:
        if len(self.weights) != len(problem.fixed) or min(self.weights) < 0 or not has_exact_relus(problem.layers):
            raise ValueError("it needs exact ReLU layers, and a weight that is not negative for each fixed neuron")
        used = np.array(self.weights, object)[:, None] * phase_rows(problem, as_fractions)
        constant, *factors = used.sum(axis=0)
        # A row that depends on the input is zero only on a hyperplane.
        is_strict = bool(np.any(used[:, 1:] != 0))
        return 0.0 if not any(factors) and (constant < 0 or (constant == 0 and is_strict)) else np.inf
