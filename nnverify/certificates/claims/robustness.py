"""The claims that a classifier keeps some inputs' labels within a radius, and loses those of others."""

import hashlib
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from fractions import Fraction
from functools import lru_cache
from typing import Annotated, Any, ClassVar

import numpy as np
from scipy import sparse

from nnverify.arithmetic.floats import FLOATS, Arithmetic
from nnverify.arithmetic.rounding import add_up
from nnverify.arrays import Array, ArraySpec, Integers, Table, Vector
from nnverify.certificates.claims.lipschitz import LipschitzStatement
from nnverify.decimals import at_most, reaching, rounded_down, rounded_up
from nnverify.errors import Rejected
from nnverify.names import short_hash
from nnverify.network.graph import Network, shapes_agree
from nnverify.network.layers import Affine
from nnverify.network.norms import Norm
from nnverify.network.regions import Clip, clip_text, region_around
from nnverify.proof.boxes import BoxEvidence
from nnverify.proof.crown import NeuronBounds
from nnverify.proof.points import PointOutputs, jumps_reach, output_ranges, within_radius
from nnverify.proof.refutation import Refutation
from nnverify.readers.data.feature_regions import Features, region_of
from nnverify.readers.models.final_layers import with_final_inside
from nnverify.readers.models.wrapping import Normalisation
from nnverify.spec.label_sets import label_set_goals
from nnverify.spec.tolerances import near_goals
from nnverify.spec.transformations.bounds import ImageBounds
from nnverify.spec.transformations.images import Images, limits_of
from nnverify.spec.transformations.parameters import Transformation

_MOST_THREADS = 4  # past this, they wait for the interpreter
_BATCH_ENTRIES = 2**20
_KEPT_GOALS, _MOST_SHOWN = 100, 20


def class_count(network: Network) -> int:
    return max(2, network.output_size)


def margin_layers(network: Network, label: int) -> list[Affine]:
    """Return layers whose outputs are the negative margins: each other class's score minus the label's.

    A single output is class 1's score against 0.
    """
    if network.output_size == 1:
        return network.observed(np.array([[1.0 if label == 0 else -1.0]]))
    scores = sparse.eye_array(network.output_size, format="csr")
    other_classes = np.delete(np.arange(network.output_size), label)
    return network.observed(scores[other_classes] - scores[np.full(len(other_classes), label)])


def negative_margins_at(network: Network, points: Array, labels: Array, arithmetic: Arithmetic = FLOATS) -> Array:
    """Bound the negative margins from above at each point. A Lipschitz bound may start from these."""
    result = np.empty((len(points), class_count(network) - 1))
    step = max(1, _BATCH_ENTRIES // (network.input_size + sum(network.hidden_sizes)))
    for label in np.unique(labels).tolist():
        layers = margin_layers(network, label)
        rows = np.flatnonzero(labels == label)
        for part in np.split(rows, range(step, len(rows), step)):
            result[part] = add_up(output_ranges(layers, points[part], arithmetic)[1], jumps_reach(layers))
    return result


@dataclass(frozen=True)
class Label:
    """The goal of keeping a class. `spec/tolerances.py` and `spec/label_sets.py` have the other goals."""

    label: int

    def layers(self, network: Network) -> list[Affine]:
        """Return layers whose outputs are all negative where the goal is met."""
        return margin_layers(network, self.label)

    def is_missed_at(self, network: Network, point: Array, arithmetic: Arithmetic = FLOATS) -> bool:
        """Return whether it is proved that the real-number function predicts another class at the point."""
        outputs = PointOutputs(network.layers, point, arithmetic=arithmetic)
        for enclose in (outputs.rounded, outputs.exact) if outputs.is_finite else ():
            scores = list(enclose(range(network.output_size)).values())
            if network.output_size == 1:
                scores.insert(0, (Fraction(0), Fraction(0)))
            highest = scores[self.label][1]
            if any(low > highest or (low == highest and other < self.label) for other, (low, _) in enumerate(scores)):
                return True
        return False


def goals_of(
    network: Network,
    points: Any,
    labels: Array,
    targets: Array | None,
    tolerance: float | None,
    arithmetic: Arithmetic = FLOATS,
) -> list[Any]:
    """Return a goal for each of the `points`, which are read only for a regression."""
    if tolerance is not None:
        return near_goals(network, points[:], targets, tolerance, arithmetic)
    if targets is not None:
        return label_set_goals(network, targets)
    return list(map(Label, labels.tolist()))


def margin_constants(network: Network, statement: LipschitzStatement | None) -> Array:
    """Return the margins' stated constants, or the only output's, as a symmetric matrix. Missing ones are infinite."""
    constants = np.full((class_count(network), class_count(network)), np.inf)
    for group in statement.claim.groups if statement else ():
        for target, upper in zip(group.targets, group.upper):
            if network.output_size == 1 or len(target) == 2:
                first, second = (0, 1) if network.output_size == 1 else target
                constants[first, second] = constants[second, first] = upper
    return constants


def lipschitz_limits(constants: Array, label: int, row_bounds: Array, radius: float) -> Array:
    """Bound the negative margins within the radius, from their bounds at the centre."""
    return within_radius(row_bounds, np.delete(constants[label], label), reaching(radius))


@dataclass(frozen=True)
class StoredRows:
    """Flat inputs before scaling, with their labels, their row numbers in the data, and a radius each."""

    inputs: Annotated[Array, ArraySpec(2, "fu")]
    labels: Integers
    indices: Integers
    radii: Vector
    targets: Table | None = field(default=None, kw_only=True)  # of a regression, or else the labels of each output

    def __post_init__(self) -> None:
        counts = {
            len(part) for part in (self.inputs, self.labels, self.indices, self.radii, self.targets) if part is not None
        }
        if len(counts) > 1:
            raise ValueError("it does not have one label, row number and radius for each input")
        if np.any(self.labels < 0) or np.any(self.indices < 0) or len(set(self.indices.tolist())) < len(self.indices):
            raise ValueError("it has a negative label, or a row number that is negative or repeated")
        if not (np.all(self.radii >= 0) and np.isfinite(self.radii).all() and np.isfinite(self.inputs).all()):
            raise ValueError("it has a negative radius, or a radius or an input that is not finite")


@dataclass(frozen=True)
class RobustnessClaim(StoredRows):
    """The claim that its own rows are robust. Every input is divided by `scale`, in double precision.

    With a `tolerance`, it is about a regression. `features` shape the regions in the place of `clip`. With a
    `transformation`, it is about all images that this makes, and says what a radius stands for.
    """

    norm: Norm
    clip: Clip | None
    scale: float
    falsified: StoredRows | None = None
    normalisation: Normalisation | None = None
    features: Features | None = None
    tolerance: float | None = None
    transformation: Transformation | None = None

    def images(self, transformation: Transformation, point: Array, noise: float) -> Images:
        if self.norm == "1":
            raise ValueError("the noise on a transformed image is measured in l-inf or l2")
        return Images(transformation, point, limits_of(self.clip, self.features, len(point)), noise, self.norm == "2")

    def under(self, whole: Transformation, radius: float) -> str:
        """Return the words for what a radius stands for."""
        transformation, noise = whole.at(radius)
        return f"under {transformation}" + f", with noise within l-{self.norm} radius {noise!r}" * bool(noise)

    def goals(self, rows: StoredRows, points: Array, network: Network, arithmetic: Arithmetic) -> Sequence[Any]:
        return goals_of(network, points, rows.labels, rows.targets, self.tolerance, arithmetic)

    def points(self, rows: StoredRows, network: Network) -> Array:
        if rows.inputs.shape[1] != network.input_size or np.any(rows.labels >= class_count(network)):
            raise ValueError("its inputs or labels do not fit the model")
        points = rows.inputs.astype(float) / self.scale
        low, high = self.clip or (-np.inf, np.inf)
        if self.features and self.clip:
            raise ValueError("it has two clip ranges")
        if not (0 < self.scale < np.inf and np.all((low <= points) & (points <= high) & np.isfinite(points))):
            raise ValueError("its scale is not positive, or an input lies outside its clip range")
        return points


@dataclass(frozen=True)
class RobustnessProof:
    """The evidence for each input. One without a refutation is certified by the Lipschitz `constants` alone.

    Under a transformation, each input has `boxes` instead, and each counterexample its `parameters`.
    """

    constants: LipschitzStatement | None
    inputs: tuple[Refutation | None, ...]
    counterexamples: Table | None = None
    boxes: tuple[BoxEvidence, ...] = ()
    parameters: Table | None = None


@dataclass(frozen=True)
class RobustnessCertificate:
    KIND: ClassVar = "certify"
    model: str
    claim: RobustnessClaim
    proof: RobustnessProof

    def check(self, network: Network, arithmetic: Arithmetic) -> list[str]:
        """Check the proof, and return the sentences that it proves."""
        claim = self.claim
        if claim.tolerance is not None:
            network = with_final_inside(network)
        elif network.not_a_classifier:
            raise Rejected(f"the model's class is not that of its largest score: {network.not_a_classifier}")
        network = claim.normalisation.applied(network) if claim.normalisation else network
        conditions = [
            f"in all of these, {condition}" for condition in (claim.normalisation, claim.features) if condition
        ]
        if claim.transformation:
            sentences = list(self._check_transformed(claim.transformation, network, arithmetic))
            conditions.append(f"in all of these, an image has the shape {claim.transformation.stored_shape}")
        else:
            sentences = [*self._check_certified(network, arithmetic), *self._check_falsified(network, arithmetic)]
        return [*sentences, *conditions] if sentences else ["no input is claimed to be robust"]

    def _check_certified(self, network: Network, arithmetic: Arithmetic) -> Iterator[str]:
        claim, features = self.claim, self.claim.features
        statement = self.proof.constants
        points = claim.points(claim, network)
        if statement is not None:
            has_classes = claim.tolerance is None and claim.targets is None
            if statement.claim.norm != claim.norm or statement.claim.region is not None or not has_classes:
                raise ValueError("its Lipschitz constants are for another norm, region or goal")
            statement.check(network, arithmetic)
            constants, centres = (
                margin_constants(network, statement),
                negative_margins_at(network, points, claim.labels, arithmetic),
            )
        goals = claim.goals(claim, points, network, arithmetic)
        layers_of = lru_cache(_KEPT_GOALS)(lambda goal: goal.layers(network))
        if len(self.proof.inputs) != len(points):
            raise ValueError("it does not have one proof for each input")

        def check_input(k: int) -> None:
            radius, name, layers = float(claim.radii[k]), f"input {claim.indices[k]}", layers_of(goals[k])
            settled = np.zeros(layers[-1].size, bool)
            if statement is not None:
                reach = features.longest(radius) if features else radius
                settled = lipschitz_limits(constants, goals[k].label, centres[k], reach) < 0
            if settled.all():
                return
            if (refutation := self.proof.inputs[k]) is None:
                raise Rejected(f"{name}: its margins are too small for the Lipschitz constants at radius {radius!r}")
            region = region_of(points[k], radius, claim.norm, claim.clip, features)
            layers = features.layers(layers, points[k], claim.norm) if features else layers
            groups = [None if done else np.array([other]) for other, done in enumerate(settled)]
            refutation.require(NeuronBounds(layers, region.outer, arithmetic=arithmetic), groups, name)

        _on_threads(check_input, len(points))
        for radius in _shown(claim.radii):
            yield self._sentence(
                claim, points, claim.radii >= radius, "keep", f"within l-{claim.norm} radius {at_most(radius)}"
            )

    def _check_falsified(self, network: Network, arithmetic: Arithmetic) -> Iterator[str]:
        claim, rows = self.claim, self.claim.falsified
        if rows is None:
            return
        points, norm = claim.points(rows, network), claim.norm
        distances = []
        witnesses = np.asarray(self.proof.counterexamples, float).reshape(points.shape)
        goals = claim.goals(rows, points, network, arithmetic)
        for point, witness, goal, radius, index in zip(points, witnesses, goals, rows.radii.tolist(), rows.indices):
            if claim.features:
                distances.append(claim.features.distance(point, witness, norm))
                is_inside = distances[-1] <= radius
            else:
                domain = region_around(point, radius, norm, claim.clip).inner
                largest_step = np.maximum(add_up(witness, -point), add_up(point, -witness)).max()
                distances.append(largest_step if norm == "inf" else domain.distance(witness))
                is_inside = domain.contains(witness)
            if not (is_inside and goal.is_missed_at(network, witness, arithmetic)):
                raise Rejected(f"input {index}: its counterexample is outside the region, or keeps the label")
        for radius in _shown(rows.radii):
            chosen = rows.radii <= radius
            region = f"within l-{claim.norm} radius {rounded_up(np.array(distances)[chosen].max())}"
            yield self._sentence(rows, points, chosen, "lose", region)

    def _check_transformed(self, whole: Transformation, network: Network, arithmetic: Arithmetic) -> Iterator[str]:
        claim, points = self.claim, self.claim.points(self.claim, network)
        if not shapes_agree(whole.stored_shape, network.input_shape) or len(self.proof.boxes) != len(points):
            raise ValueError("its images do not have the model's shape, or it does not have one proof for each")
        goals = claim.goals(claim, points, network, arithmetic)
        layers_of = lru_cache(_KEPT_GOALS)(lambda goal: goal.layers(network))

        def check_input(k: int) -> None:
            radius, name = float(claim.radii[k]), f"input {claim.indices[k]}"
            claimed, noise = whole.at(radius)
            bounds = ImageBounds(layers_of(goals[k]), claim.images(whole.root_at(radius), points[k], noise))
            if not (highest := bounds.highest(self.proof.boxes[k], claimed, arithmetic, name)) < 0:
                raise Rejected(
                    f"{name}: a box of its parameters has the bound {rounded_up(highest)}, not a negative one"
                )

        _on_threads(check_input, len(points))
        for radius in _shown(claim.radii):
            yield self._sentence(claim, points, claim.radii >= radius, "keep", claim.under(whole, radius))
        if (rows := claim.falsified) is None:
            return
        points = claim.points(rows, network)
        witnesses = np.asarray(self.proof.counterexamples, float).reshape(points.shape)
        parameters = np.asarray(self.proof.parameters, float).reshape(len(points), len(whole.axes))
        for k, goal in enumerate(claim.goals(rows, points, network, arithmetic)):
            transformation, noise = whole.at(float(rows.radii[k]))
            is_inside = claim.images(transformation, points[k], noise).contains(parameters[k], witnesses[k])
            if not (is_inside and goal.is_missed_at(network, witnesses[k], arithmetic)):
                raise Rejected(
                    f"input {rows.indices[k]}: its counterexample is not of its parameters, or keeps the label"
                )
        for radius in _shown(rows.radii):
            region = f"{claim.under(whole, radius)}, as rounded to six digits"
            yield self._sentence(rows, points, rows.radii <= radius, "lose", region)

    def _sentence(self, rows: StoredRows, points: Array, chosen: Array, verb: str, region: str) -> str:
        """Return the sentence on the chosen rows. Copies of an input count once, whatever their labels."""
        claim, points = self.claim, points[chosen]
        goals = rows.labels if rows.targets is None else rows.targets
        distinct = np.unique(np.column_stack([points + 0.0, goals[chosen]]), axis=0)
        count = len(np.unique(distinct[:, : points.shape[1]], axis=0))
        clipped = clip_text(claim.clip)
        digest = short_hash(hashlib.sha256(distinct.astype("<f8").tobytes()).hexdigest())
        goal = f"{verb} their label"
        if rows.targets is not None:
            goal = "keep the sign of every score" if verb == "keep" else "lose the sign of a score"
            goal += " that their labels give,"
        if claim.tolerance is not None:
            target = "the model's own prediction" if rows.targets is None else "its target"
            goal = f"{'keep' if verb == 'keep' else 'do not keep'} every output within {claim.tolerance!r} of {target},"
        return (
            f"{count} stored inputs {goal} {region}{clipped} (all different; "
            f"divided by the scale {claim.scale!r} they lie in [{rounded_down(points.min())}, "
            f"{rounded_up(points.max())}]; SHA-256 with their labels {digest})"
        )


def _on_threads(check_input: Callable[[int], None], count: int) -> None:
    with ThreadPoolExecutor(min(_MOST_THREADS, os.cpu_count() or 1)) as pool:
        list(pool.map(np.errstate(all="ignore")(check_input), range(count)))


def _shown(radii: Array) -> list[float]:
    """Return a few evenly ranked radii, which stand for all where each input has its own."""
    distinct = np.unique(radii)
    return np.unique(
        distinct[np.linspace(0, len(distinct) - 1, min(len(distinct), _MOST_SHOWN)).round().astype(int)]
    ).tolist()
