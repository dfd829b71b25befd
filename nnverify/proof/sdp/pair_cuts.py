"""The dual of the relaxation with range cuts and pair cuts, which are RLT cuts of one neuron and of two.

Variable i of `range_cuts.py` has two factors, numbered 2 i and 2 i + 1: x - lower and upper - x for an input, and h and
h - z for an open neuron. They are derived here from the ranges that are given, so none is negative on those, and a
weight times the product of two may be added to the Lagrangian.

Each factor is affine in (1, v, z). So the cuts add a few products of two variables, and for each neuron a product z p
with p affine in v. That is (s / 4) ((z + p / s)^2 - (z - p / s)^2) for any s, and so the sum is again a quadratic
in factored form, with the zeros that convolutions leave in it.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np
from scipy import sparse

from nnverify.arithmetic.frontal import Bordered
from nnverify.arithmetic.rounding import TINY, Interval, add_up, gamma, inflate, power_of_two_above, sum_up
from nnverify.arrays import NEAR_ZERO, Array, Integers, Matrix, Vector, dense, distinct, joined
from nnverify.network.layers import Affine, Phases
from nnverify.proof.crown import NeuronBounds
from nnverify.proof.ordering import variable_places
from nnverify.proof.sdp.quadratic import Quadratic, concave_maximum
from nnverify.proof.sdp.range_cuts import CutMultipliers, Lagrangian, cut_lagrangian, fitted

_ROUNDINGS = 16  # of a term, beside those of the sums that it is part of
_GROWTH = 1000  # the two squares of a neuron all but cancel, and those of a dense layer come late
_MOST_THIN_TERMS = 80

Rows = tuple[Matrix, Array]  # of the local neurons, which are sparse, and of the others


@dataclass(frozen=True)
class PairMultipliers:
    """Multipliers with pair cuts. Cut k is about the factors `left[k]` and `right[k]` of different variables."""

    values: CutMultipliers
    left: Integers
    right: Integers
    weights: Vector

    def __post_init__(self) -> None:
        if not len(self.left) == len(self.right) == len(self.weights) or np.any(self.left // 2 == self.right // 2):
            raise ValueError("each of its cuts needs a multiplier, and factors of two variables")
        if np.any(self.weights < 0):
            raise ValueError("a cut has a negative multiplier")

    def factors_among(self, variables: int) -> Array:
        """Return the factors that occur, rising. Raises ValueError unless they belong to so many variables."""
        used = distinct(np.concatenate([self.left, self.right]))
        if np.any((used < 0) | (used >= 2 * variables)):
            raise ValueError("a cut has an unknown factor")
        return used


@dataclass(frozen=True)
class FactorProducts:
    """The sum of weights f[left] f[right], where f = `factors` @ (1, v, z), and z are the forms of a quadratic."""

    factors: Matrix
    left: Array
    right: Array
    weights: Array


@dataclass(frozen=True)
class Elimination:
    """Per variable, its place in the order of elimination, and whether it is local or joins the border."""

    places: Array
    is_local: Array


def pair_bound(bounds: NeuronBounds, objective: Affine, given: PairMultipliers) -> float:
    """Return an upper bound on the one row of `objective`, or infinity if the Lagrangian is not concave."""
    lagrangian = cut_lagrangian(bounds, objective, given.values, forms_all=True)
    quadratic, substitution = lagrangian.quadratic, lagrangian.substitution
    given.factors_among(substitution.width)
    with np.errstate(all="ignore"):
        factors, sizes, errors = _factors(lagrangian)
        products = FactorProducts(factors, given.left, given.right, fitted(given.weights, len(given.left), least=0))
        drift = products.weights * (errors[given.left] * sizes[given.right] + sizes[given.left] * errors[given.right])
        free, neurons = np.flatnonzero(substitution.numbers[0] >= 0), list(map(np.flatnonzero, substitution.open))
        layout = Elimination(*variable_places(bounds.layers, len(bounds.domain.lower), free, neurons))
        peak = bounds.arithmetic.run(maximum_with_products, quadratic, products, layout)
        return sum_up(peak, lagrangian.constant, inflate(drift, 4))


def _factors(lagrangian: Lagrangian) -> tuple[Matrix, Array, Array]:
    """Return the factors' coefficients, bounds on the size of each factor and its form, and on their difference."""
    substitution, extents = lagrangian.substitution, lagrangian.quadratic.extents
    bounds, opened = substitution.bounds, Phases([], substitution.open)
    domain, is_free = bounds.domain, substitution.numbers[0] >= 0
    middle, slopes = domain.enclosure()[0], opened.of_unstable(substitution.slopes)
    on_one = np.column_stack([add_up(middle, -domain.lower), add_up(domain.upper, -middle)])[is_free].ravel()
    on_z = np.column_stack([slopes, slopes - 1]).ravel()
    on_variable = np.concatenate([np.tile([1.0, -1.0], len(on_one) // 2), np.ones(len(on_z))])
    rows = np.arange(len(on_variable))
    cells = (
        np.concatenate([rows[: len(on_one)], rows, rows[len(on_one) :]]),
        np.concatenate([np.zeros(len(on_one), int), 1 + rows // 2, 1 + len(extents) + np.arange(len(on_z)) // 2]),
    )
    factors = sparse.csr_array(
        (np.concatenate([on_one, on_variable, on_z]), cells), (len(rows), 1 + len(extents) + len(slopes))
    )
    reach = np.maximum(np.abs(opened.of_unstable(bounds.lower)), np.abs(opened.of_unstable(bounds.upper)))
    errors = np.abs(on_z) * (lagrangian.slack + gamma(1) * reach).repeat(2)  # slope - 1 is rounded
    errors = inflate(np.concatenate([np.zeros(len(on_one)), errors]), 3)
    return factors, inflate(abs(factors) @ np.concatenate([[1.0], extents, reach]) + errors, 4), errors


def maximum_with_products(quadratic: Quadratic, products: FactorProducts, layout: Elimination) -> float:
    """Bound the quadratic plus the products from above, within the quadratic's extents."""
    extents, count = quadratic.extents, len(quadratic.constants)
    v, z = slice(1, 1 + len(extents)), slice(1 + len(extents), None)
    cuts = sparse.csr_array((products.weights, (products.left, products.right)), (products.factors.shape[0],) * 2)
    half = sparse.csr_array(products.factors.T @ cuts @ products.factors)
    whole = half + half.T
    # The later of two neurons takes their product, so a local neuron's p has no dense row in it.
    on_z = sparse.csr_array(
        sparse.tril(whole[z, z], -1) + sparse.diags_array(half.diagonal()[z] + quadratic.on_squares)
    )
    on_v, on_one = whole[z, v], dense(whole[:1])[0]
    z_sizes = np.abs(quadratic.constants) + joined(abs(block) @ extents for block in quadratic.forms)
    p_sizes = np.abs(on_one[z]) + abs(on_v) @ extents + abs(on_z) @ z_sizes
    z_rows, p_rows = _rows(quadratic, on_v, on_z, int(np.count_nonzero(layout.is_local[quadratic.inputs :])))
    z_constants, p_constants = quadratic.constants, on_one[z] + on_z @ quadratic.constants

    # A z with few terms is multiplied out. The others become squares, which dense products take in.
    thin = int(np.argmax(np.append(np.diff(z_rows[0].indptr) > _MOST_THIN_TERMS, True)))
    z_thin, p_thin = z_rows[0][:thin], p_rows[0][:thin]
    among = sparse.csr_array(half[v, v] + z_thin.T @ p_thin)
    on_each = on_one[v] + z_constants[:thin] @ p_thin + p_constants[:thin] @ z_thin
    forms, scales = _squares((z_rows[0][thin:], z_rows[1]), (p_rows[0][thin:], p_rows[1]), quadratic.curvatures)
    shifts = p_constants[thin:] / scales
    squared = replace(
        quadratic,
        curvatures=quadratic.curvatures - among.diagonal(),
        linear=quadratic.linear + Interval(on_each),
        forms=forms,
        constants=np.concatenate([z_constants[thin:] + shifts, z_constants[thin:] - shifts]),
        on_squares=np.concatenate([scales, -scales]) / 4,
    )
    peak = concave_maximum(squared, partial(_coupled_matrix, sparse.tril(among + among.T, -1, "csr"), layout))

    # Each coefficient above is a sum of at most so many rounded terms, whose sizes these add up.
    terms = 2 * len(products.weights) + len(extents) + 2 * count + _ROUNDINGS
    all_sizes = np.concatenate([[1.0], extents, z_sizes])
    sizes = abs(products.factors) @ all_sizes
    of_cuts = products.weights @ (sizes[products.left] * sizes[products.right])
    of_squares = scales @ (z_sizes[thin:] + p_sizes[thin:] / scales) ** 2 + z_sizes @ p_sizes
    of_squares += np.abs(quadratic.on_squares) @ z_sizes**2
    underflow = (TINY * all_sizes.sum()) * all_sizes.sum()
    return sum_up(
        peak,
        half[0, 0],
        z_constants[:thin] @ p_constants[:thin],
        inflate(2 * gamma(terms) * (of_cuts + of_squares) + underflow, 2 * terms),
    )


def _rows(quadratic: Quadratic, on_v: Matrix, on_z: Matrix, local: int) -> tuple[Rows, Rows]:
    """Return the linear parts of each z and of each p."""
    width, starts = on_v.shape[1], np.cumsum([0, *(block.shape[0] for block in quadratic.forms)])
    near = [sparse.csr_array(block) for block, start in zip(quadratic.forms, starts) if start < local]
    far = [dense(block) for block, start in zip(quadratic.forms, starts) if start >= local]
    z_near, z_far = sparse.vstack([sparse.csr_array((0, width)), *near], "csr"), np.vstack([np.zeros((0, width)), *far])
    p_far = dense(on_v[local:] + on_z[local:, :local] @ z_near) + on_z[local:, local:] @ z_far
    return (z_near, z_far), (sparse.csr_array(on_v[:local] + on_z[:local, :local] @ z_near), p_far)


def _squares(z: Rows, p: Rows, curvatures: Array) -> tuple[list[Matrix], Array]:
    """Return the linear parts of z + p / s and of z - p / s, and s.

    Any s is sound. This one makes both terms equally long.
    """
    z_squares, p_squares = (joined((block * block) @ (1 / curvatures) for block in parts) for parts in (z, p))
    scales, local = (
        power_of_two_above(fitted(np.sqrt(p_squares / z_squares), len(z_squares)) + NEAR_ZERO),
        z[0].shape[0],
    )
    near, far = sparse.diags_array(1 / scales[:local]) @ p[0], p[1] / scales[local:, None]
    return [z[0] + near, z[1] + far, z[0] - near, z[1] - far], scales


def _coupled_matrix(coupling: Matrix, layout: Elimination, quadratic: Quadratic, linear: Array) -> Bordered:
    """Return the K of `quadratic.py`, with the products of two variables that the lower triangle `coupling` adds.

    Variables touch each other here, so the squares go first: the sparse ones, or all if no variable is local.
    """
    near, far = quadratic.forms[::2], quadratic.forms[1::2]
    is_near = np.tile(np.arange(len(quadratic.on_squares) // 2) < near[0].shape[0], 2)
    local, rim = np.flatnonzero(layout.is_local), np.flatnonzero(~layout.is_local)
    inverses, lower = 1 / quadratic.on_squares, -coupling / 2
    if not len(local):
        border = np.vstack([np.vstack(far).T, np.zeros(len(inverses))])
        among = np.zeros((len(rim) + 1, len(rim) + 1))
        among[:-1, :-1], among[-1, :-1] = dense(lower), linear
        everything = np.ones(len(inverses), bool)
        return Bordered(
            inverses,
            None,
            border,
            np.append(quadratic.curvatures, 0),
            everything,
            np.zeros(0, int),
            among,
            growth=_GROWTH,
        )
    first, last = sparse.vstack(near, "csr"), np.vstack([*far, linear])
    diagonal = np.concatenate([quadratic.curvatures[local], inverses[is_near]])
    inside = sparse.vstack([lower[local][:, local], first[:, local]], "csr")
    inside.resize((len(diagonal), len(diagonal)))
    border = np.block(
        [[dense(lower[rim][:, local]), dense(first[:, rim]).T], [last[:, local], np.zeros((len(last), first.shape[0]))]]
    )
    among = np.zeros((len(border), len(border)))
    among[:, : len(rim)] = np.vstack([dense(lower[rim][:, rim]), last[:, rim]])
    border_diagonal = np.concatenate([quadratic.curvatures[rim], inverses[~is_near], [0.0]])
    order = np.argsort(layout.places[local], kind="stable")
    return Bordered(
        diagonal, inside, border, border_diagonal, np.arange(len(diagonal)) >= len(local), order, among, growth=_GROWTH
    )


@dataclass(frozen=True)
class PairCutEvidence:
    KIND: ClassVar = "pairs"
    multipliers: PairMultipliers

    @property
    def values(self) -> CutMultipliers:
        """The multipliers of all but the pair cuts."""
        return self.multipliers.values

    def bound(self, bounds: NeuronBounds, rows: Affine) -> float:
        return pair_bound(bounds, rows, self.multipliers)
