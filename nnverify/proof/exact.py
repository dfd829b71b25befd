"""The exact checker: the steps of the proofs in rational arithmetic, with no assumption on how floats are summed.

Each function stands in for the floating-point step of the same name, and gets that step as `suggest`. It computes the
step's result exactly and rounds it outward, or takes the suggested result and verifies it exactly. A range is never
made narrower than the suggested one, since evidence is laid out for the neurons that those ranges leave unstable.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from scipy import sparse

from nnverify.arithmetic.definite import congruence_bound, inverse_form_bound, largest_eigenvalue_bound
from nnverify.arithmetic.floats import Arithmetic
from nnverify.arithmetic.rationals import above, exact, is_definite, parts, product, root_above
from nnverify.arithmetic.rounding import Interval
from nnverify.arrays import Array, dense, owned
from nnverify.errors import TooLargeError, flag
from nnverify.network.domain import Domain
from nnverify.network.layers import Affine, BySource, Layers
from nnverify.network.nodes.activation import Activation
from nnverify.network.weights.patches import Patch
from nnverify.proof.backward import Carrier, Live, Patches, pulled_back
from nnverify.proof.condense import Condensed, Forms, condense
from nnverify.proof.conic import duality, shifted
from nnverify.proof.conic.program import factor_of
from nnverify.proof.crown import NeuronBounds, ball_image, box_image
from nnverify.proof.jacobian import jacobian_enclosure
from nnverify.proof.lipschitz.ellipsoid import gated_shape
from nnverify.proof.lipschitz.norm_products import absolute_product
from nnverify.proof.lipschitz.norms import row_lengths
from nnverify.proof.lipschitz.witness import slope_at
from nnverify.proof.sdp.pair_cuts import FactorProducts, maximum_with_products
from nnverify.proof.sdp.quadratic import Quadratic, concave_maximum
from nnverify.proof.sdp.range_cuts import Linearised, Substitution, linearised, of_inputs

Step = Callable[..., Any]
# Above a suggested peak, so that the matrix is strictly definite. Even a bound of zero has more room in floating point.
_ROOM, _LEAST_ROOM = 1e-12, 1e-200


class Unconfirmed(ArithmeticError):
    """A floating-point result that exact arithmetic does not confirm."""


def _confirm(holds: Any, what: str) -> None:
    if not np.all(holds):
        raise Unconfirmed(f"exact arithmetic does not confirm {what}")


def _noise(suggest: Step, layer: Affine, extents: BySource, operations: int) -> Array:
    """Return the layer's error allowance, raised if need be to cover the uncertainty of its weights exactly."""
    terms = (product(exact(extents[source]), exact(weight.radius()).T) for source, weight in layer.weights.items())
    return np.maximum(suggest(layer, extents, operations), above(sum(terms, exact(layer.bias.radius()))))


def _box_image(
    suggest: Step, layer: Affine, ends: Mapping[int, tuple[Array, Array]], noise: Array
) -> tuple[Array, Array]:
    middle = exact(layer.bias.mid)
    spread = exact(noise) + exact(np.zeros((*ends[0][0].shape[:-1], 1)))
    for source, weight in layer.weights.items():
        low, high = map(exact, ends[source])
        middle = middle + product((low + high) / 2, exact(weight.mid).T)
        spread = spread + product((high - low) / 2, abs(exact(weight.mid)).T)
    lower, upper = suggest(layer, ends, noise)
    return np.minimum(lower, -above(spread - middle)), np.maximum(upper, above(middle + spread))


def _ball_image(suggest: Step, layer: Affine, center: Array, radius: float, noise: Array) -> tuple[Array, Array]:
    weight = exact(layer.weights[0].mid)
    middle = weight @ exact(center) + exact(layer.bias.mid)
    spread = exact(radius) * root_above((weight * weight).sum(axis=1)) + exact(noise)
    lower, upper = suggest(layer, center, radius, noise)
    return np.minimum(lower, -above(spread - middle)), np.maximum(upper, above(middle + spread))


def activation_gap(activation: Activation, on_output: Array, on_input: Array, lower: Array, upper: Array) -> Any:
    """Return the exact maximum of `on_output * activation(z) - on_input * z` on the ranges, summed over neurons."""
    points = (exact(lower), exact(upper), exact(np.clip(0, lower, upper)))
    return np.maximum.reduce([on_output * activation.exact(z) - on_input * z for z in points]).sum(axis=-1)


class _OnRows(Carrier[Array]):
    def pulled(self, layer: Affine, source: int, on_layer: Array) -> Array:
        return product(on_layer, exact(layer.weights[source].mid))


class _OnMidpointsAndRadii(Carrier[Array]):
    def pulled(self, layer: Affine, source: int, on_layer: Array) -> Array:
        return np.array(_image(parts(layer.weights[source].T), on_layer))


def _backward(
    suggest: Step, bounds: NeuronBounds, given: Patches, constants: Array, owner: Any, choice: Step | None, live: Live
) -> Array:
    """Bound rows by an exact CROWN pass.

    The given rows are zero where they are `live` and not listed, and the other entries are zero themselves.
    """
    sizes = [bounds.domain.lower.shape[-1], *(layer.size for layer in bounds.layers)]
    rows = {source: exact(np.zeros((len(constants), sizes[source]))) for source in given}
    for source, patch in ((source, patch) for source, patches in given.items() for patch in patches):
        rows[source][:, patch.entries] += exact(patch.values)
    total = exact(constants)

    def by_crown(k: int, on_output: Array) -> Array:
        nonlocal total
        layer, lower, upper = bounds.layers[k], owned(bounds.lower[k], owner), owned(bounds.upper[k], owner)
        if choice is None:
            tilted = bounds.tilted(k, lower, upper, bounds.noise[k])
            on_input = exact(layer.activation.through_crown_lines(above(on_output), tilted, upper, slice(None))[0])
        else:
            on_input = exact(choice(k, Patch(np.arange(layer.size), above(on_output)), lower, upper))
        total = total + activation_gap(layer.activation, on_output, on_input, lower, upper)
        total = total + on_input @ exact(layer.bias.mid) + abs(on_input) @ exact(bounds.noise[k])
        return on_input

    suggested = suggest(bounds, given, constants, owner, choice, live)
    on_inputs = pulled_back(bounds.layers, {source: [row] for source, row in rows.items()}, by_crown, _OnRows())
    if on_inputs is not None:
        total = total + _support(bounds.domain[owner], on_inputs)
    return np.maximum(suggested, above(total))


def _support(domain: Domain, rows: Array) -> Any:
    """Bound each row's product with the input from above, on the domain."""
    on_box = np.maximum(rows * exact(domain.lower), rows * exact(domain.upper)).sum(axis=1)
    if domain.center is None:
        return on_box
    if domain.norm == "1":
        level, rooms = map(exact, domain.l1_level(above(rows)))
        beyond = (np.maximum(abs(rows) - level[:, None], 0) * rooms).sum(axis=1)
        return np.minimum(on_box, rows @ exact(domain.center) + exact(domain.radius) * level + beyond)
    return np.minimum(
        on_box, rows @ exact(domain.center) + exact(domain.radius) * root_above((rows * rows).sum(axis=1))
    )


def _of_inputs(suggest: Step, substitution: Substitution, layer: Affine, neurons: Array, noise: Array) -> Linearised:
    return _linearised(suggest, substitution, layer, neurons, noise, None, is_sparse=True)


def _linearised(
    suggest: Step,
    substitution: Substitution,
    layer: Affine,
    neurons: Array,
    noise: Array,
    pulls: list[Array] | None,
    is_sparse: bool = False,
) -> Linearised:
    """Substitute the layers exactly, and round the resulting affine forms.

    What that rounding can change on the region goes into the slack.
    """
    bounds, masks, slopes, rows = substitution.bounds, substitution.open, substitution.slopes, layer[neurons]
    domain = bounds.domain
    sizes = [len(domain.lower), *map(len, slopes)]
    on_sources = {source: [exact(np.zeros((rows.size, size)))] for source, size in enumerate(sizes)}
    on_sources |= {source: [exact(weight.mid)] for source, weight in rows.weights.items()}
    constants = exact(rows.bias.mid)
    slack = exact(noise[neurons])
    blocks = list[Array]()
    extents = list[Array]()

    def by_slopes(k: int, on_output: Array) -> Array:
        nonlocal constants, slack
        slope = exact(slopes[k])
        blocks.insert(0, on_output[:, masks[k]])
        gaps = np.maximum(abs(slope * exact(bounds.lower[k])), abs((1 - slope) * exact(bounds.upper[k])))
        extents.insert(0, gaps[masks[k]])
        on_input = on_output * slope if pulls is None else on_output * slope + exact(pulls[k])
        constants = constants + on_input @ exact(bounds.layers[k].bias.mid)
        slack = slack + abs(on_input) @ exact(bounds.noise[k])
        slack = slack + abs(on_output) @ exact(np.where(substitution.idle[k], np.maximum(bounds.upper[k], 0), 0))
        return on_input

    on_x: Any = pulled_back(bounds.layers, on_sources, by_slopes, _OnRows())
    free = domain.upper > domain.lower
    middle = exact(domain.enclosure()[0])
    constants = constants + on_x @ middle
    matrix = np.hstack([on_x[:, free], *blocks])
    reach = np.concatenate([np.maximum(exact(domain.upper) - middle, middle - exact(domain.lower))[free], *extents])
    slack = slack + product(exact(above(matrix)) - matrix, reach) + exact(above(constants)) - constants
    rounded = sparse.csr_array(above(matrix)) if is_sparse else above(matrix)
    return Linearised(rounded, above(constants), above(slack))


def _concave_maximum(
    suggest: Step, quadratic: Quadratic, products: FactorProducts | None = None, *layout: Any
) -> float:
    """Bound a quadratic's maximum within the extents, by forming its whole matrix exactly."""
    if (suggested := suggest(quadratic) if products is None else suggest(quadratic, products, *layout)) == np.inf:
        return np.inf
    forms = np.vstack([np.zeros((0, len(quadratic.curvatures))), *map(dense, quadratic.forms)])
    forms = exact(np.column_stack([quadratic.constants, forms]))
    form = product(forms.T * exact(quadratic.on_squares), forms) - np.diag(exact(np.append(0, quadratic.curvatures)))
    form[0, 1:] += exact(quadratic.linear.mid)
    if products is not None:
        factors = product(exact(products.factors), np.vstack([exact(np.eye(len(form))), forms]))
        form += product(factors[products.left].T * exact(products.weights), factors[products.right])
    charge = product(exact(quadratic.linear.radius()), exact(quadratic.extents))
    return max(suggested, float(above(quadratic_maximum(form, quadratic.extents) + charge)))


def _condense(suggest: Step, layers: Any, phases: Any, offset: Array, spread: Array, ranges: Any = None) -> Condensed:
    """Confirm that the suggested forms are within their slack of the exact ones, and the scales cover the neurons."""
    found: Condensed = suggest(layers, phases, offset, spread, ranges)
    free = np.flatnonzero(spread)
    width = found.outputs.matrix.shape[1]
    first = np.zeros((len(offset), width))
    first[:, 0] = offset
    first[free, 1 + np.arange(len(free))] = spread[free]
    sources = [(exact(first), exact(0 * offset))]
    done = 0

    def confirm(stated: Forms, matrix: Array, slack: Array) -> None:
        _confirm(abs(exact(stated.matrix) - matrix).sum(axis=1) + slack <= exact(stated.slack), "a substitution")

    for k, layer in enumerate(layers):
        matrix = exact(np.outer(layer.bias.mid, np.eye(1, width)))
        slack = exact(layer.bias.radius())
        for source, weight in layer.weights.items():
            mid, rad = parts(weight)
            forms, error = sources[source]
            matrix = matrix + product(mid, forms)
            slack = slack + abs(mid) @ error + rad @ (abs(forms).sum(axis=1) + error)
        if k == len(layers) - 1:
            confirm(found.outputs, matrix, slack)
            break
        unstable = np.flatnonzero(phases.unstable[k])
        of_layer = slice(done, done + int(phases.unstable[k].sum()))
        scale = exact(found.scale[of_layer])
        done = of_layer.stop
        confirm(found.neurons[of_layer], matrix[unstable] / scale[:, None], slack[unstable] / scale)
        reach = abs(matrix).sum(axis=1) + slack if ranges is None else exact(ranges[k])
        _confirm(reach[unstable] <= scale, "the scale of a neuron")
        matrix[~phases.active[k]] = exact(0.0)
        slack[~phases.active[k]] = exact(0.0)
        matrix[unstable, 1 + len(free) + np.arange(of_layer.start, of_layer.stop)] = scale
        sources.append((matrix, slack))
    return found


def _congruence_bound(suggest: Step, transform: Interval, shape: Array, is_lean: bool = False) -> Array:
    """Confirm the suggested bound on the image of an ellipsoid P under a matrix T with error E.

    (T + E) P (T + E)' <= (1 + e) T P T' + (1 + 1/e) E P E', and the last term is below a diagonal matrix.
    """
    found = suggest(transform, shape, is_lean)
    mid, rad = parts(transform)
    square = exact(np.diag(shape) if shape.ndim == 1 else shape)
    image = product(product(mid, square), mid.T)
    slips = rad @ root_above(square.diagonal())
    if np.any(slips):
        small = exact(transform.shape[1] * 2.0**-51 + 2.0**-50) * 5 / 4
        image = (1 + small) * image + np.diag((1 + 1 / small) * len(slips) * slips * slips)
    _confirm(is_definite(exact(found) - image), "the image of an ellipsoid")
    return found


def _gated_shape(suggest: Step, shape: Array, gates: Array) -> Array | None:
    """Confirm the suggested ellipsoid after a layer's LipSDP multipliers, by an exact test of definiteness."""
    if (found := suggest(shape, gates)) is not None:
        rest = len(shape) - len(gates)
        old = exact(shape)
        lengths = np.diag(exact(gates))
        growth = exact(found)
        border = np.hstack([old[rest:, :rest], lengths])
        growth[:rest, :rest] -= old[:rest, :rest]
        _confirm(
            is_definite(np.block([[2 * lengths - old[rest:, rest:], border], [border.T, growth]])),
            "a layer's multipliers",
        )
    return found


def _largest_eigenvalue_bound(suggest: Step, matrix: Array) -> float:
    found = suggest(matrix)
    _confirm(
        exact(found) >= exact(matrix).trace() or is_definite(exact(found * np.eye(len(matrix))) - exact(matrix)),
        "an eigenvalue",
    )
    return float(found)


def _row_lengths(suggest: Step, weight: Interval, euclidean: bool) -> Array:
    size = np.abs(parts(weight)).sum(axis=0)
    return above(root_above((size * size).sum(axis=1)) if euclidean else size.sum(axis=1))


def _absolute_product(suggest: Step, layers: Any, gains: list[Array], inputs: int) -> Array:
    extents = [exact(np.ones(inputs))]
    for k, layer in enumerate(layers):
        total = sum(
            (sum(map(abs, parts(weight))) @ extents[source] for source, weight in layer.weights.items()),
            exact(np.zeros(layer.size)),
        )
        if (selection := layer.selection) and selection.only_picks:
            total = np.minimum(total, selection.steepest(extents[selection.source]))
        extents.append(total if k == len(layers) - 1 else total * exact(gains[k]))
    return above(extents[-1])


def _slope_at(suggest: Step, layers: Layers, point: Array, direction: Interval, euclidean: bool) -> float:
    """Confirm the suggested slope at a point. Values and gradients are carried as exact midpoints and radii.

    A ReLU on its kink may have any slope from 0 to 1, unless it is constant there, as x - x is.
    """
    if (suggested := suggest(layers, point, direction, euclidean)) == 0:
        return 0.0
    values = [parts(Interval(point))]
    gates, kinks = [np.ones(len(point), bool)], list[Array]()

    def gradient_at(depth: int, weights: Interval) -> Any:
        """Return the gradient of a weighted sum of the pre-activations of the layer at this depth."""

        def by_gates(k: int, row: Array) -> Array:
            if k == depth - 1:
                return row
            half = row[0] * exact(0.5)
            return np.where(kinks[k], [half, abs(half) + row[1]], np.where(gates[k + 1], row, 0))

        return pulled_back(layers[:depth], {depth: [np.array(parts(weights))]}, by_gates, _OnMidpointsAndRadii())

    for depth, layer in enumerate(layers[:-1], 1):
        mid, rad = parts(layer.bias)
        varies = np.zeros(layer.size, bool)
        for source, weight in layer.weights.items():
            term = _image(parts(weight), values[source])
            mid, rad = mid + term[0], rad + term[1]
            varies |= dense(weight.largest())[:, gates[source]].any(axis=1)
        kinks.append(varies & (abs(mid) <= rad) & (not layer.is_linear))
        if layer.is_linear:
            gates.append(varies)
            values.append((mid, rad))
            continue
        for neuron in np.flatnonzero(kinks[-1]):
            kinks[-1][neuron] = (gradient_at(depth, Interval(np.eye(layer.size)[neuron])) != 0).any()
        gates.append((varies & (mid > rad)) | kinks[-1])
        values.append((np.maximum(mid, 0), np.where(-mid > rad, 0, rad)))
    gradient = gradient_at(len(layers), direction)
    least = np.maximum(abs(gradient[0]) - gradient[1], 0)
    _confirm(
        (least * least).sum() >= exact(suggested) ** 2 if euclidean else least.sum() >= exact(suggested), "a slope"
    )
    return float(suggested)


def _jacobian_enclosure(
    suggest: Step, layers: Layers, inputs: int, least: Array, most: Array, followed: int
) -> Interval:
    """Widen the suggested enclosure of each case's Jacobian, as far as an exact pass of intervals needs it."""
    found, ends = suggest(layers, inputs, least, most, 0), np.cumsum([layer.size for layer in layers])[:-1]
    top, radii = np.array(parts(Interval(np.eye(layers[-1].size)))), found.radius().copy()
    for case, radius in enumerate(radii):
        slopes = np.split(exact(np.array([least[case], most[case]])), ends, axis=1)

        def by_slopes(k: int, rows: Array, slopes: list[Array] = slopes) -> Array:
            if k == len(ends):
                return rows
            corners = np.array([slope[:, None] * (rows[0] + sign * rows[1]) for slope in slopes[k] for sign in (1, -1)])
            return np.array([corners.max(axis=0) + corners.min(axis=0), corners.max(axis=0) - corners.min(axis=0)]) / 2

        if (gradients := pulled_back(layers, {len(layers): [top]}, by_slopes, _OnMidpointsAndRadii())) is not None:
            radius[:] = np.maximum(radius, above(abs(gradients[0].T - exact(found.mid[case])) + gradients[1].T))
    return Interval(found.mid, radii)


def _image(matrix: Any, vector: Any) -> tuple[Array, Array]:
    """Multiply an interval matrix by an interval vector. Both, and the result, are a midpoint and a radius."""
    return matrix[0] @ vector[0], abs(matrix[0]) @ vector[1] + matrix[1] @ (abs(vector[0]) + vector[1])


def quadratic_maximum(form: Array, limits: Array) -> Any:
    """Return an upper bound on (1, v)' form (1, v) over |v| <= limits, which are finite."""
    form = (form + form.T) * exact(0.5)
    near = above(form)
    for shift in shifted.shifts(-near[1:, 1:], near[1:, 0], limits**2):
        peak = inverse_form_bound(Interval(np.diag(shift) - near[1:, 1:]), near[1:, :1])
        if peak is not None:
            gap = np.diag(exact(np.concatenate([peak[0] * (1 + _ROOM) + _LEAST_ROOM, shift]))) - form
            gap[0, 0] += form[0, 0]
            if is_definite(gap):
                return form[0, 0] + gap[0, 0] + (exact(shift) * exact(limits) ** 2).sum()
    raise Unconfirmed("exact arithmetic finds no shift that makes the dual matrix definite")


def _conic_bound(suggest: Step, program: Any, multipliers: Array, is_lean: bool = False) -> float:
    if not np.isfinite(program.limits).all() or not np.isfinite(program.variable_limits).all():
        raise TooLargeError(f"the exact check needs a finite range for every variable; leave out {flag('exact')}")
    admissible = duality.admissible(program, multipliers).mid
    weights = exact(admissible)
    for group in program.blocks:
        factors = exact(factor_of(group.matrices(admissible)))
        weights[group.rows] = group.triangles(np.array([product(factor, factor.T) for factor in factors]))
    weights = (weights * exact(program.doubling))[program.row]
    limits = exact(program.limits)
    forms = exact(np.vstack([np.eye(program.order), program.forms]))
    reach = abs(forms) @ exact(np.concatenate([[1.0], program.variable_limits])[: program.order])
    totals = exact(np.zeros(program.moments + len(program.pairs)))
    np.add.at(totals, program.column, weights * exact(program.value))
    sizes = np.concatenate([limits, reach[program.pairs].prod(axis=1)])
    bound = (
        totals[0]
        + abs(totals[1 : program.moments]) @ limits[1:]
        + (abs(weights) * exact(program.error)) @ sizes[program.column]
    )
    if program.order:
        middle = exact(np.zeros((len(forms), len(forms))))
        middle[*program.pairs.T] = totals[program.moments :]
        bound += quadratic_maximum(product(product(forms.T, middle), forms), program.variable_limits)
    return float(above(bound))


_EXACT_STEPS: dict[Step, Step] = {
    Affine.noise: _noise,
    box_image: _box_image,
    ball_image: _ball_image,
    NeuronBounds.backward: _backward,
    of_inputs: _of_inputs,
    linearised: _linearised,
    concave_maximum: _concave_maximum,
    maximum_with_products: _concave_maximum,
    condense: _condense,
    congruence_bound: _congruence_bound,
    gated_shape: _gated_shape,
    largest_eigenvalue_bound: _largest_eigenvalue_bound,
    row_lengths: _row_lengths,
    absolute_product: _absolute_product,
    slope_at: _slope_at,
    jacobian_enclosure: _jacobian_enclosure,
    duality.conic_bound: _conic_bound,
}


class Rationals(Arithmetic):
    """The arithmetic of the exact checker. It refuses a step that has no exact version."""

    is_exact, compiles, factorises = True, False, True

    def run(self, step: Step, *given: Any, **more: Any) -> Any:
        if step not in _EXACT_STEPS:
            name = step.__name__.strip("_").replace("_", " ")
            raise TooLargeError(
                f"the exact check has no form of the step '{name}' in this proof; leave out {flag('exact')}"
            )
        return _EXACT_STEPS[step](step, *given, **more)
