"""Look for a counterexample among the transformations of an image, at given parameters."""

import numpy as np

from nnverify.arrays import NEAR_ZERO, Array, row_norms
from nnverify.proof.boxes import Boxes
from nnverify.solvers.passes import Passes
from nnverify.spec.transformations.images import Images

_STEPS = (1, 0.5, 0.5, 0.25, 0.25, 0.125)  # of the noise's radius, or of the range of a patch's pixel


def worst_images(images: Images, passes: Passes, points: Array, starts: Array | None = None) -> tuple[Array, Array]:
    """Return an image for each point of parameters, and the largest row there.

    PGD picks the noise and the content of a patch. It begins at the `starts`, or else at the transformed images.
    """
    boxes = Boxes.as_roots(points, points)
    plain, is_free = np.clip(images.enclosure(boxes).forms.terms[0], *images.limits), images.covered(boxes)
    ranges = np.where(is_free, images.limits[1] - images.limits[0], 0)

    def projected(found: Array) -> Array:
        noise = np.where(is_free, 0, found - plain).clip(-images.radius, images.radius)
        if images.euclidean:
            noise *= np.minimum(1, images.radius / (row_norms(noise) + NEAR_ZERO))
        return np.clip(np.where(is_free, found, plain + noise), *images.limits)

    best = current = plain if starts is None else projected(starts)
    *hidden, rows = passes.forward(current)
    highest = rows.max(axis=1)
    for step in _STEPS if images.radius or is_free.any() else ():
        slopes = passes.backward(rows == rows.max(axis=1, keepdims=True), passes.gates(hidden))[0].astype(float)
        directions = slopes / (row_norms(slopes) + NEAR_ZERO) if images.euclidean else np.sign(slopes)
        current = projected(current + step * np.where(is_free, ranges * np.sign(slopes), images.radius * directions))
        *hidden, rows = passes.forward(current)
        best = np.where((rows.max(axis=1) > highest)[:, None], current, best)
        highest = np.fmax(highest, rows.max(axis=1))
    return best, highest
