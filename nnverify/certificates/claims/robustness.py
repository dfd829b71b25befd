"""The claim that a classifier keeps an input's label within a radius, and its check."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from scipy import sparse

from nnverify.arrays import Array
from nnverify.certificates.claims.lipschitz import LipschitzStatement
from nnverify.certificates.evidence.ranges import require_refuted
from nnverify.errors import Rejected
from nnverify.network.graph import Network
from nnverify.network.regions import Ball, Box, Clip, Region
from nnverify.proof.layers import Affine
from nnverify.proof.margins import output_ranges, within_radius
from nnverify.proof.twins import twins

_MOST_THREADS = 4  # past this, they wait for the interpreter


def class_count(network: Network) -> int:
    return max(2, network.output_size)


def rival_layers(network: Network, label: int) -> list[Affine]:
    """The outputs are each other class's score minus the label's. A single output is class 1's score against 0."""
    if network.output_size == 1:
        return network.observed(np.array([[1.0 - 2 * label]]))
    scores = sparse.eye_array(network.output_size, format="csr")
    rivals = np.delete(np.arange(network.output_size), label)
    return network.observed(scores[rivals] - scores[np.full(len(rivals), label)])


def region_around(point: Array, radius: float, euclidean: bool, clip: Clip | None) -> Region:
    return Ball(point, radius, clip) if euclidean else Box.around(point, radius, clip)


def margin_constants(classes: int, targets: list[list[int]], uppers: list[float]) -> Array:
    """A symmetric matrix from the constants of margins, or of the only output."""
    constants = np.full((classes, classes), np.inf)
    for target, upper in zip(targets, uppers, strict=True):
        if len(target) == 2:
            first, second = map(int, target)  # NumPy would read a file's `true` as a mask
            constants[first, second] = constants[second, first] = upper
    return constants


def constants_of(network: Network, claim: dict[str, Any] | None) -> Array:
    """From the claim of a Lipschitz certificate."""
    if claim is None:
        return margin_constants(class_count(network), [], [])
    (group,) = claim["groups"]
    return margin_constants(
        class_count(network), [[0, 1]] if network.output_size == 1 else group["targets"], group["upper"]
    )


def rivals_at(network: Network, points: Array, labels: Array) -> Array:
    """Upper bounds on the outputs of `rival_layers` at each point."""
    result = np.empty((len(points), class_count(network) - 1))
    for label in np.unique(labels).tolist():
        result[labels == label] = output_ranges(rival_layers(network, label), points[labels == label])[1]
    return result


def _for_each(work: Callable[[Any], None], entries: list[Any]) -> None:
    """Raises the first failure. Exact arithmetic is a setting of the calling thread, so it stays there."""
    with ThreadPoolExecutor(min(_MOST_THREADS, os.cpu_count() or 1)) as pool:
        list((pool.map if twins.get() is None else map)(work, entries))


def check_robustness(network: Network, claim: dict[str, Any], proof: dict[str, Any]) -> list[str]:
    euclidean, clip = {"2": True, "inf": False}[claim["norm"]], claim["clip"]
    points = np.array(claim["inputs"], dtype=float).reshape(-1, network.input_size) / float(claim["scale"])
    labels, radii = np.array(claim["labels"], dtype=int), np.array(claim["radii"], dtype=float)
    if not (
        np.isin(claim["labels"], range(class_count(network))).all() and np.all(radii >= 0) and np.isfinite(points).all()
    ):
        raise ValueError("it has a label out of range, a negative radius or an input that is not finite")
    if (stated := proof["constants"]) is not None:
        if stated["claim"]["norm"] != claim["norm"] or stated["claim"]["region"] is not None:
            raise ValueError("its Lipschitz constants are for another norm or region")
        LipschitzStatement.check(network, stated["claim"], stated["proof"])
    constants = constants_of(network, stated and stated["claim"])
    centres = np.concatenate(
        [rivals_at(network, points[k : k + 500], labels[k : k + 500]) for k in range(0, len(points) or 1, 500)]
    )
    layers = {label: rival_layers(network, label) for label in set(labels.tolist())}

    def check_input(entry: tuple[int, Array, int, float, Array, Any]) -> None:
        index, point, label, radius, centre, own = entry
        left = np.flatnonzero(~(within_radius(centre, np.delete(constants[label], label), radius) < 0))
        if len(left) and own is None:
            raise Rejected(f"input {index}: its margins are too small for the Lipschitz constants at radius {radius:g}")
        if len(left):
            domain = region_around(point, float(radius), euclidean, clip).outer
            require_refuted(
                layers[label],
                domain,
                [(np.array([k]), own["groups"][k]) for k in left],
                own["presolves"],
                f"input {index}",
            )

    _for_each(check_input, list(zip(claim["indices"], points, labels, radii, centres, proof["inputs"], strict=True)))
    clipped = f", clipped to [{clip[0]:g}, {clip[1]:g}]" if clip else ""
    return [
        f"{int((radii >= radius).sum())} stored inputs keep their label within l-{claim['norm']} radius "
        f"{radius:g}{clipped}"
        for radius in np.unique(radii)
    ] or ["no input is claimed to be robust"]
