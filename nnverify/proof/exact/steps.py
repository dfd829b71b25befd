"""The steps of the proofs again, in rational arithmetic, with no assumption on how floats are summed.

Each function is the twin of the floating-point step of the same name, and gets that step as `suggest`. It computes the
step's result exactly and rounds it outward, or takes the suggested result and verifies it exactly.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from nnverify.arrays import Array
from nnverify.proof import definite
from nnverify.proof.condense import Condensed, Forms
from nnverify.proof.exact.rationals import above, exact, is_definite, parts, product, root_above
from nnverify.proof.layers import Affine
from nnverify.proof.linear import NeuronBounds
from nnverify.proof.multipliers import conic, relu_quadratic
from nnverify.proof.multipliers.program import factor_of
from nnverify.proof.rounding import Interval
from nnverify.proof.twins import twins

Step = Callable[..., Any]


class Unconfirmed(ArithmeticError):
    """A floating-point result that exact arithmetic does not confirm."""


@contextmanager
def exact_arithmetic() -> Iterator[None]:
    token = twins.set(globals())
    try:
        yield
    finally:
        twins.reset(token)


def _confirm(holds: Any, what: str) -> None:
    if not np.all(holds):
        raise Unconfirmed(f"exact arithmetic does not confirm {what}")


def sum_up(suggest: Step, *terms: Any) -> float:
    values = np.concatenate([np.ravel(term) for term in terms])
    return float(above(exact(values).sum())) if np.isfinite(values).all() else np.inf


def noise(suggest: Step, layer: Affine, extents: list[Array], operations: int) -> Array:
    """Only the uncertainty of the weights is left."""
    terms = (product(exact(extents[source]), exact(weight.radius()).T) for source, weight in layer.weights.items())
    return above(sum(terms, exact(layer.bias.radius())))


def box_image(suggest: Step, layer: Affine, ends: list[tuple[Array, Array]], noise: Array) -> tuple[Array, Array]:
    middle, spread = exact(layer.bias.mid), exact(noise) + exact(np.zeros((*ends[0][0].shape[:-1], 1)))
    for source, weight in layer.weights.items():
        low, high = map(exact, ends[source])
        middle, spread = (
            middle + product((low + high) / 2, exact(weight.mid).T),
            spread + product((high - low) / 2, abs(exact(weight.mid)).T),
        )
    return -above(spread - middle), above(middle + spread)


def tighten_on_ball(suggest: Step, bounds: NeuronBounds, k: int) -> None:
    for sign in (1.0, -1.0):
        bounds.narrow(k, (np.arange(bounds.layers[k].size),), sign)


def _gap(on_output: Array, on_input: Array, lower: Array, upper: Array) -> Any:
    points = (exact(lower), exact(upper), exact(np.clip(0, lower, upper)))
    return np.maximum.reduce([on_output * np.maximum(z, 0) - on_input * z for z in points]).sum(axis=-1)


def backward(
    suggest: Step, bounds: NeuronBounds, given: dict[int, Array], constants: Array, owner: Any, choice: Step
) -> Array:
    rows, total, domain = (
        {source: exact(part) for source, part in given.items()},
        exact(constants),
        bounds.domain[owner],
    )
    for k in reversed(range(len(bounds.lower))):
        if k + 1 in rows:
            on_output, layer = rows.pop(k + 1), bounds.layers[k]
            lower, upper = (end if end.ndim == 1 else end[owner] for end in (bounds.lower[k], bounds.upper[k]))
            on_input = exact(choice(k, above(on_output), lower, upper))
            total = (
                total
                + _gap(on_output, on_input, lower, upper)
                + on_input @ exact(layer.bias.mid)
                + abs(on_input) @ exact(bounds.noise[k])
            )
            for source, weight in layer.weights.items():
                rows[source] = product(on_input, exact(weight.mid)) + rows.get(source, 0)
    if 0 not in rows:
        return above(total)
    support = np.maximum(rows[0] * exact(domain.lower), rows[0] * exact(domain.upper)).sum(axis=1)
    if domain.center is not None:
        support = np.minimum(
            support, rows[0] @ exact(domain.center) + exact(domain.radius) * root_above((rows[0] * rows[0]).sum(axis=1))
        )
    return above(total + support)


def condense(suggest: Step, layers: Any, phases: Any, offset: Array, spread: Array, ranges: Any = None) -> Condensed:
    """The suggested forms are within their slack of the exact ones, and the scales cover the neurons."""
    found: Condensed = suggest(layers, phases, offset, spread, ranges)
    free, width = np.flatnonzero(spread), found.outputs.matrix.shape[1]
    first = np.zeros((len(offset), width))
    first[:, 0], first[free, 1 + np.arange(len(free))] = offset, spread[free]
    sources, done = [(exact(first), exact(0 * offset))], 0

    def confirm(stated: Forms, matrix: Array, slack: Array) -> None:
        _confirm(abs(exact(stated.matrix) - matrix).sum(axis=1) + slack <= exact(stated.slack), "a substitution")

    for k, layer in enumerate(layers):
        matrix, slack = exact(np.outer(layer.bias.mid, np.eye(1, width))), exact(layer.bias.radius())
        for source, weight in layer.weights.items():
            (mid, rad), (forms, error) = parts(weight), sources[source]
            matrix, slack = (
                matrix + product(mid, forms),
                slack + abs(mid) @ error + rad @ (abs(forms).sum(axis=1) + error),
            )
        if k == len(layers) - 1:
            confirm(found.outputs, matrix, slack)
            break
        unstable, own = np.flatnonzero(phases.unstable[k]), slice(done, done + int(phases.unstable[k].sum()))
        scale, done = exact(found.scale[own]), own.stop
        confirm(found.neurons[own], matrix[unstable] / scale[:, None], slack[unstable] / scale)
        reach = abs(matrix).sum(axis=1) + slack if ranges is None else exact(ranges[k])
        _confirm(reach[unstable] <= scale, "the scale of a neuron")
        matrix[~phases.active[k]], slack[~phases.active[k]] = exact(0.0), exact(0.0)
        matrix[unstable, 1 + len(free) + np.arange(own.start, own.stop)] = scale
        sources.append((matrix, slack))
    return found


def congruence_bound(suggest: Step, transform: Interval, shape: Array) -> Array:
    """(T + E) P (T + E)' <= (1 + e) T P T' + (1 + 1/e) E P E', and the last is below a diagonal."""
    found, (mid, rad), square = (
        suggest(transform, shape),
        parts(transform),
        exact(np.diag(shape) if shape.ndim == 1 else shape),
    )
    image, slips = product(product(mid, square), mid.T), rad @ root_above(square.diagonal())
    if np.any(slips):
        small = exact(transform.shape[1] * 2.0**-51 + 2.0**-50) * 5 / 4
        image = (1 + small) * image + np.diag((1 + 1 / small) * len(slips) * slips * slips)
    _confirm(is_definite(exact(found) - image), "the image of an ellipsoid")
    return found


def gated_shape(suggest: Step, shape: Array, gates: Array) -> Array | None:
    if (found := suggest(shape, gates)) is not None:
        rest, old, lengths = len(shape) - len(gates), exact(shape), np.diag(exact(gates))
        growth, border = exact(found), np.hstack([old[rest:, :rest], lengths])
        growth[:rest, :rest] -= old[:rest, :rest]
        _confirm(
            is_definite(np.block([[2 * lengths - old[rest:, rest:], border], [border.T, growth]])),
            "a layer's multipliers",
        )
    return found


def largest_eigenvalue_bound(suggest: Step, matrix: Array) -> float:
    found = suggest(matrix)
    _confirm(
        exact(found) >= exact(matrix).trace() or is_definite(exact(found * np.eye(len(matrix))) - exact(matrix)),
        "an eigenvalue",
    )
    return float(found)


def row_lengths(suggest: Step, weight: Interval, euclidean: bool) -> Array:
    size = np.abs(parts(weight)).sum(axis=0)
    return above(root_above((size * size).sum(axis=1)) if euclidean else size.sum(axis=1))


def absolute_product(suggest: Step, layers: Any, phases: Any, inputs: int) -> Array:
    extents = [exact(np.ones(inputs))]
    for k, layer in enumerate(layers):
        total = sum(
            (sum(map(abs, parts(weight))) @ extents[source] for source, weight in layer.weights.items()),
            exact(np.zeros(layer.size)),
        )
        extents.append(total if k == len(layers) - 1 else total * (phases.active[k] | phases.unstable[k]).astype(int))
    return above(extents[-1])


def _quadratic_maximum(form: Array, limits: Array) -> Any:
    """An upper bound on (1, v)' form (1, v) over |v| <= limits, which are finite."""
    form = (form + form.T) * exact(0.5)
    near = above(form)
    for shift in definite.shifts(-near[1:, 1:], near[1:, 0], limits**2):
        peak = definite.inverse_form_bound(Interval(np.diag(shift) - near[1:, 1:]), near[1:, :1])
        if peak is not None:
            gap = np.diag(exact(np.concatenate([peak[0] * (1 + 1e-12) + 1e-100, shift]))) - form
            gap[0, 0] += form[0, 0]
            if is_definite(gap):
                return form[0, 0] + gap[0, 0] + (exact(shift) * exact(limits) ** 2).sum()
    raise Unconfirmed("exact arithmetic finds no shift that makes the dual matrix definite")


def conic_bound(suggest: Step, program: Any, multipliers: Array) -> float:
    if not np.isfinite(program.limits).all() or not np.isfinite(program.variable_limits).all():
        return np.inf
    admissible = conic.admissible(program, multipliers).mid
    weights = exact(admissible)
    for group in program.blocks:
        factors = exact(factor_of(group.matrices(admissible)))
        weights[group.rows] = group.triangles(np.array([product(factor, factor.T) for factor in factors]))
    weights, limits = (weights * exact(program.doubling))[program.row], exact(program.limits)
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
        bound += _quadratic_maximum(product(product(forms.T, middle), forms), program.variable_limits)
    return float(above(bound))


def relu_bound(suggest: Step, system: Any, output: int, multipliers: Any) -> float:
    """As a quadratic in (1, t, h), with nothing eliminated beforehand."""
    weights, gates, on_input, on_output = map(exact, relu_quadratic.admissible(system, multipliers))
    neurons, h = exact(system.neurons.matrix), slice(1 + system.inputs, None)
    form = -np.diag(np.concatenate([[-weights.sum()], np.broadcast_to(weights, system.inputs), gates]))
    form[0] += exact(system.outputs.matrix[output]) + on_input @ neurons
    form[0, h] -= on_output
    form[h] += gates[:, None] * neurons
    slack = exact(system.outputs.slack[output]) + (gates + abs(on_input)) @ exact(system.neurons.slack)
    return float(
        above(
            _quadratic_maximum(form, np.ones(len(form) - 1))
            + slack
            + _gap(on_output, on_input, system.lower, system.upper)
        )
    )
