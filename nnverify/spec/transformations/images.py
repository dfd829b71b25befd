"""Enclose all images that a box of parameters makes of one image."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from nnverify.arithmetic.rounding import add_down, add_up, gamma, inflate
from nnverify.arrays import NEAR_ZERO, Array
from nnverify.errors import InputError, flag
from nnverify.network.domain import Domain
from nnverify.network.regions import Clip, checked_clip
from nnverify.proof.boxes import Boxes
from nnverify.proof.forms import Forms
from nnverify.readers.data.feature_regions import Features
from nnverify.spec.transformations.geometry import blur_matrix, falloffs, gaussian_taps, resampled, sources
from nnverify.spec.transformations.parameters import Transformation

ROUNDING = 1e-6  # of the largest pixel or of 1: so far may a stored image be from an exact one, in each pixel
_GEOMETRIC = {"right", "down", "scale", "shear", "rotation"}
Ends = tuple[Array, Array]


def limits_of(clip: Clip | None, features: Features | None, size: int) -> Ends:
    """Return the least and the greatest value of each pixel."""
    if features is None:
        low, high = checked_clip(clip)
        return np.full(size, low), np.full(size, high)
    if features.discrete is not None or np.any(features.scales != 1):
        raise InputError(
            f"a transformation moves the pixels, so it cannot go with {flag('eps_scale')} or discrete features"
        )
    return features.lower, features.upper


class Enclosure(NamedTuple):
    """Forms of flat images before the noise, whose variables are the parameters with the numbers `axes`.

    `moves` estimates how far each parameter moves each box's pixels, in the l1 norm.
    """

    forms: Forms
    axes: Array
    moves: Array


@dataclass(frozen=True, eq=False)
class Images:
    """The transformations of a flat `image`, with noise of the `radius` on top. Pixels stay within the `limits`."""

    transformation: Transformation
    image: Array
    limits: Ends
    radius: float
    euclidean: bool

    def __post_init__(self) -> None:
        if self.transformation.side and not np.isfinite(self.limits).all():
            raise ValueError("a patch needs a clip range")
        if not np.all((self.limits[0] <= self.image) & (self.image <= self.limits[1])):
            raise ValueError("an image lies outside its clip range")

    @cached_property
    def root(self) -> Boxes:
        return Boxes.as_roots(*self.transformation.box())

    def _planes(self, flat: Array) -> Array:
        """Return a flat image as (channel, row, column)."""
        channels, *space = self.transformation.shape
        if self.transformation.channels_last:
            return np.moveaxis(flat.reshape(*space, channels), -1, 0)
        return flat.reshape(channels, *space)

    def _flat(self, planes: Array) -> Array:
        stored = np.moveaxis(planes, -3, -1) if self.transformation.channels_last else planes
        return stored.reshape(*planes.shape[:-3], len(self.image))

    def enclosure(self, boxes: Boxes) -> Enclosure:
        """Enclose the transformed images of each box. The variables are the parameters that vary in some box."""
        named = {name: axis for name, axis in self.transformation.axes.items() if name not in ("row", "column")}
        lower, upper = boxes.lower[:, : len(named)].copy(), boxes.upper[:, : len(named)].copy()
        axes, moves = np.flatnonzero((lower < upper).any(axis=0)), np.zeros(boxes.lower.shape)
        if (blur := named.get("blur")) is not None:
            lower[:, blur], upper[:, blur] = falloffs(lower[:, blur], -1), falloffs(upper[:, blur], 1)
        whole = Forms.of_boxes(lower, upper, np.tile(axes, (len(boxes), 1)))
        given = {
            name: Forms(whole.terms[..., k, None, None], whole.slack[:, k, None, None]) for name, k in named.items()
        }
        zero = Forms(np.zeros((len(whole.terms), len(boxes), 1, 1)), np.zeros((len(boxes), 1, 1)))
        planes = self._planes(self.image)
        if given.keys() & _GEOMETRIC:
            x, y = sources(given, zero, *planes.shape[1:])
            pixels, known = resampled(planes, x, y), (min(planes.min(), 0), max(planes.max(), 0))
            for source, along in ((x, -1), (y, -2)):
                edges = np.abs(np.diff(planes, axis=along, prepend=0, append=0)).sum()
                moves[:, axes] += edges * np.abs(source.terms[1:]).mean(axis=(2, 3)).T
        else:
            pixels, known = zero.rearranged(_with_channels).mapped(0, planes), (planes.min(), planes.max())
        if "blur" in given:
            taps = gaussian_taps(given["blur"], self.transformation.by_name["blur"].high)
            across = blur_matrix(taps, planes.shape[2]).rearranged(np.matrix_transpose)
            # The weights sum to 1, which their errors do not know. So they get only the pixels' steps from a usual one.
            usual = np.median(planes, axis=(1, 2), keepdims=True)
            pixels = (blur_matrix(taps, planes.shape[1]) @ pixels.mapped(1, -usual) @ across).mapped(1, usual)
        forms = self._lit(pixels.rearranged(self._flat), (np.array(known[0]), np.array(known[1])), given)
        moves[:, axes] = np.maximum(moves[:, axes], np.abs(forms.terms[1:]).sum(axis=-1).T)
        found = Enclosure(forms, axes, moves)
        return self._patched(found, boxes) if self.transformation.side else found

    def _lit(self, pixels: Forms, known: Ends, given: dict[str, Forms]) -> Forms:
        """Apply the contrast and the brightness, and clip after each. The pixels lie between the `known` ends."""
        if "contrast" in given:
            factor = given["contrast"].rearranged(_without_columns).mapped(1, 1)
            pixels, most = factor * pixels, factor.size
            known = np.minimum(known[0], 0) * inflate(most), np.maximum(known[1], 0) * inflate(most)
        pixels = _clipped(pixels, known, self.limits)
        if "brightness" in given:
            shift = given["brightness"].rearranged(_without_columns)
            (least, most), (low, high) = (np.clip(end, *self.limits) for end in known), shift.ends()
            pixels = _clipped(pixels + shift, (add_down(least, low), add_up(most, high)), self.limits)
        return pixels

    def places(self, boxes: Boxes) -> Ends:
        """Return the first and the last row and column that the patch's corner has in each box."""
        sides = slice(self.transformation.axes["row"], self.transformation.axes["column"] + 1)
        first = np.minimum(np.floor(boxes.lower[:, sides]), self.root.upper[:, sides] - 1)
        return first, np.maximum(np.ceil(boxes.upper[:, sides]) - 1, first)

    def covered(self, boxes: Boxes) -> Array:
        """Return a mask of the values that a patch of each box may cover."""
        shape, side = self.transformation.shape, self.transformation.side
        if not side:
            return np.zeros((len(boxes), len(self.image)), bool)
        first, last = (end[:, :, None, None, None] for end in self.places(boxes))
        cells = np.indices(shape)[1:]
        return self._flat(np.asarray(np.all((first <= cells) & (cells < last + side), axis=1)))

    def _patched(self, found: Enclosure, boxes: Boxes) -> Enclosure:
        """Put the patch on. Its content is slack, unless it has parameters and the box leaves it only one place."""
        (forms, axes, moves), (first, last), covered = found, self.places(boxes), self.covered(boxes)
        start, (low, high) = len(self.transformation.axes), self.limits
        anything = Forms.between(low, high)
        terms, slack = np.where(covered, 0, forms.terms), np.where(covered, anything.slack, forms.slack)
        terms[0] += covered * anything.terms[0]
        moves[:, start - 2 : start] = (last - first) * (covered @ (high - low))[:, None]
        if self.transformation.content and len(placed := np.flatnonzero((first == last).all(axis=1))):
            lower, upper = boxes.lower[placed, start:], boxes.upper[placed, start:]
            free, cells = (
                np.flatnonzero((lower < upper).any(axis=0)),
                np.nonzero(covered[placed])[1].reshape(lower.shape),
            )
            content = Forms.of_boxes(lower, upper, np.tile(free, (len(placed), 1)))
            content = content.mapped((high - low)[cells], low[cells])
            terms = np.concatenate([terms, np.zeros((len(free), *slack.shape))])
            used = np.array([0, *range(1 + len(axes), len(terms))])
            terms[used[:, None, None], placed[:, None], cells], slack[placed[:, None], cells] = vars(content).values()
            moves[placed, start:], axes = (upper - lower) * (high - low)[cells] / 2, np.append(axes, start + free)
        return Enclosure(Forms(terms, slack), axes, moves)

    def with_noise(self, forms: Forms) -> Forms:
        """Add the noise as slack. A pixel near a limit has less room on that side."""
        if not self.radius:
            return forms
        (lower, upper), (low, high), reach = forms.ends(), self.limits, inflate(self.radius)
        noise = Forms.between(np.maximum(low - upper, -reach), np.minimum(high - lower, reach))
        return forms.mapped(1, noise.terms[0], inflate(noise.slack + gamma(1) * np.abs(noise.terms[0])))

    def hull(self, box: Boxes) -> Domain:
        """Return a box or a ball that holds every image of one box of parameters, with its noise."""
        low, high = (limit + side * gamma(1) * np.abs(limit) for side, limit in zip((-1, 1), self.limits))
        lower, upper = (np.clip(end[0], low, high) for end in self.enclosure(box).forms.ends())
        reach = inflate(self.radius)
        noisy = Domain(np.maximum(add_down(lower, -reach), low), np.minimum(add_up(upper, reach), high))
        if not (self.euclidean and self.radius):
            return noisy
        middle, half = Domain(lower, upper).enclosure()
        return replace(noisy, center=middle, radius=float(inflate(reach + np.linalg.norm(half), len(half) + 4)))

    def contains(self, parameters: Array, image: Array) -> bool:
        """Return whether these named parameters, with some content and noise, give the image up to `ROUNDING`."""
        point = self.root[[0]]
        if not np.all(
            (point.lower[0, : len(parameters)] <= parameters) & (parameters <= point.upper[0, : len(parameters)])
        ):
            return False
        point.lower[0, : len(self.transformation.axes)] = point.upper[0, : len(self.transformation.axes)] = parameters
        (lower,), (upper,) = self.enclosure(point).forms.ends()
        room = ROUNDING * max(1, np.abs(self.image).max())
        steps = np.where(self.covered(point)[0], 0, np.maximum(np.maximum(upper - image, image - lower) - room, 0))
        is_inside = np.all((self.limits[0] - room <= image) & (image <= self.limits[1] + room))
        return bool(is_inside and np.linalg.norm(steps, 2 if self.euclidean else np.inf) <= self.radius)


def _with_channels(part: Array) -> Array:
    return part[..., None]


def _without_columns(part: Array) -> Array:
    return part[..., 0]


def _clipped(pixels: Forms, known: Ends, limits: Ends) -> Forms:
    """Enclose the pixels after clipping, by its chord. The distance from that is extreme at an end or at a limit."""
    if np.all((limits[0] <= known[0]) & (known[1] <= limits[1])):
        return pixels
    lower, upper = (np.clip(end, *known) for end in pixels.ends())
    first, last = np.clip(lower, *limits), np.clip(upper, *limits)
    slopes = (last - first) / (upper - lower + NEAR_ZERO)
    nodes = lower, upper, np.clip(first, lower, upper), np.clip(last, lower, upper)
    heights = np.array([value - slopes * node for value, node in zip((first, last, first, last), nodes)])
    gap = Forms.between(heights.min(axis=0), heights.max(axis=0))
    return pixels.mapped(slopes, gap.terms[0], gap.slack + gamma(2) * (np.abs(first) + np.abs(last) + pixels.size))
