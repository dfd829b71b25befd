"""Assemble a problem from groups of variables and of affine forms, and the constraints that networks share."""

from collections.abc import Callable

import numpy as np

from nnverify.arrays import Array
from nnverify.memory import require_memory
from nnverify.pop.polynomials import Polynomials
from nnverify.pop.problem import BINARY, Constraints, Family, Problem
from nnverify.proof.condense import Forms, ReluSystem

_BYTES_PER_COEFFICIENT = 24.0
_JUST_OUTSIDE = 1 + 1e-12  # a length is overstated by this, so that the scaled point lies inside the ball


class Assembly:
    """A builder of a problem whose variables all lie in [-1, 1]. Declare them before the first form."""

    def __init__(self) -> None:
        self.kinds: list[int] = []
        self.constraints: list[Constraints] = []
        self.subsets: list[tuple[int, ...]] = []
        self.families: list[Family] = []
        self.nonnegative: list[int] = []
        self._forms: list[Array] = []

    def variables(self, count: int, kind: int) -> Array:
        assert not self._forms
        self.kinds += [kind] * count
        return np.arange(len(self.kinds) - count, len(self.kinds)) + 1

    def forms(self, forms: Forms, columns: Array) -> tuple[Array, Polynomials]:
        """Add forms in these variables. Return their atoms, and the true quantities, which lie within the slack."""
        count = len(forms.slack)
        start = 1 + len(self.kinds) + sum(map(len, self._forms))
        require_memory(
            _BYTES_PER_COEFFICIENT * count * len(self.kinds),
            f"a problem of {len(self.kinds):,} variables",
            "use a cheaper method",
        )
        matrix = np.zeros((count, 1 + len(self.kinds)))
        matrix[:, np.concatenate([[0], columns])] = forms.matrix
        self._forms.append(matrix)
        atoms = start + np.arange(count)
        return atoms, Polynomials.monomials(atoms) + Polynomials.constants(np.zeros(count), forms.slack)

    def require(self, name: str, rows: Polynomials, equality: bool = False, cut: bool = False) -> None:
        if rows.count:
            self.constraints.append(Constraints(name, rows, equality, cut))

    def unit_set(self, name: str, atoms: Array, ball: bool, equality: bool = False) -> None:
        squares = Polynomials.monomials(np.column_stack([atoms, atoms]))
        self.require(name, 1 - (squares.total() if ball and len(atoms) else squares), equality)

    def relus(self, system: ReluSystem, neurons: Array, outputs: Array, inputs: Polynomials) -> None:
        """Require that `outputs` are the ReLUs of these neurons, whose pre-activations are `inputs`."""
        h = Polynomials.monomials(outputs)
        z = inputs[neurons]
        # Without presolve a neuron may be stable, and the chord is a bound only on a range that holds zero.
        lower = np.minimum(system.lower[neurons], 0)
        upper = np.maximum(system.upper[neurons], 0)
        self.nonnegative += outputs.tolist()
        self.require("relu", h * (z - h), equality=True)
        self.require("relu above zero", h)
        self.require("relu above input", h - z)
        self.require("triangle", upper * (z - lower) - upper * h + lower * h, cut=True)

    def problem(self, objective: Polynomials, repair: Callable[[Array], Array] | None) -> Problem:
        kinds = np.array(self.kinds, dtype=int)
        lower = np.where(kinds == BINARY, 0.0, -1.0)
        lower[np.array(self.nonnegative, dtype=int) - 1] = 0
        forms = np.concatenate([np.zeros((0, 1 + len(kinds))), *self._forms])
        families = tuple(family for family in self.families if len(family.members))
        return Problem(
            objective,
            tuple(self.constraints),
            lower=lower,
            upper=np.ones(len(kinds)),
            kinds=kinds,
            forms=forms,
            subsets=tuple(self.subsets),
            families=families,
            repair=repair,
        )


def forward_pass(system: ReluSystem, inputs: Array) -> tuple[Array, Array]:
    """Return the nearest point of the input set, and the unstable pre-activations there."""
    inputs = inputs / max(1.0, np.linalg.norm(inputs) * _JUST_OUTSIDE) if system.ball else np.clip(inputs, -1, 1)
    values = np.zeros(len(system.lower))
    for _ in system.counts:
        values = system.neurons.matrix @ np.concatenate([[1.0], inputs, np.maximum(values, 0)])
    return inputs, values
