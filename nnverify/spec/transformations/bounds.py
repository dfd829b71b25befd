"""Bound the rows of a goal on the transformations of an image."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from nnverify.arithmetic.floats import Arithmetic
from nnverify.arrays import Array
from nnverify.network.domain import Domain
from nnverify.network.layers import Affine, Layers, non_lipschitz_names
from nnverify.proof.boxes import Boxes, BoxEvidence
from nnverify.proof.crown import NeuronBounds
from nnverify.proof.forms import FormNetwork, FormPass, Forms
from nnverify.proof.local import local_layers
from nnverify.proof.refutation import Refutation
from nnverify.spec.transformations.images import Enclosure, Images
from nnverify.spec.transformations.parameters import Transformation

TILE = 4  # places of a patch along each axis, which share the part of the network that they reach
_TILED_BATCH = 2**14  # so that the boxes of a tile come together
_WHOLE = -1  # in the place of a tile's number


class _Network(NamedTuple):
    """The whole network or a tile's part of it, with the pixels that it reads."""

    forms: FormNetwork
    rows: Affine
    inputs: Array | slice


class ImageBounds:
    """Affine forms of `layers`, whose outputs are all negative where the goal is met, on boxes of parameters.

    If only a patch changes, most neurons are constant. A box within one tile is then bounded without those.
    """

    def __init__(self, layers: Layers, images: Images) -> None:
        self.layers, self.images, transformation = layers, images, images.transformation
        self.variables = images.root.lower.shape[1] - (2 if transformation.side else 0)
        self._whole = self._prepared(layers, slice(None))
        is_patch = transformation.side and len(transformation.ranges) == 1 and not images.radius
        is_plain = all(weight.is_folded for layer in layers for weight in layer.weights.values())
        self._has_tiles = bool(is_patch and is_plain and layers[0].is_sparse and not non_lipschitz_names(layers))
        self.batch = _TILED_BATCH if self._has_tiles else self._whole.forms.batch
        self._last = _WHOLE, self._whole

    def _prepared(self, layers: Layers, inputs: Array | slice) -> _Network:
        forms = FormNetwork(layers[:-1], self.variables, layers[-1], takes_ibp=self.images.transformation.side > 0)
        return _Network(forms, layers[-1], inputs)

    def tiles(self, boxes: Boxes) -> Array:
        """Return the number of each box's tile. It is negative for a box that needs the whole network."""
        if not self._has_tiles:
            return np.full(len(boxes), _WHOLE)
        first, last = (end.astype(int) // TILE for end in self.images.places(boxes))
        return np.where((first == last).all(axis=1), first @ [self.images.transformation.shape[2], 1], _WHOLE)

    def _network_of(self, tile: int) -> _Network:
        if tile not in (_WHOLE, self._last[0]):
            images, box = self.images, self.images.root[[0]]
            box.lower[0, :2] = TILE * np.array(divmod(tile, images.transformation.shape[2]))
            box.upper[0, :2] = np.minimum(box.lower[0, :2] + TILE, box.upper[0, :2])
            lower, upper = (np.where(images.covered(box)[0], limit, images.image) for limit in images.limits)
            layers = local_layers(self.layers, Domain(lower, upper))
            self._last = tile, self._prepared(layers, np.flatnonzero(lower < upper))
        return self._whole if tile == _WHOLE else self._last[1]

    def passes(self, boxes: Boxes) -> Iterator[tuple[Array, Enclosure, FormPass]]:
        """Yield the places of some of the boxes, with their enclosure and its pass, until each box has had one."""
        tiles = self.tiles(boxes)
        for tile in np.unique(tiles).tolist():
            network, members = self._network_of(tile), np.flatnonzero(tiles == tile)
            for chosen in np.array_split(members, -(-len(members) // network.forms.batch)):
                forms = self.images.with_noise((enclosure := self.images.enclosure(boxes[chosen])).forms)
                inputs = Forms(forms.terms[..., network.inputs], forms.slack[..., network.inputs])
                yield chosen, enclosure, FormPass(network.forms, inputs, network.rows)

    def highest(self, evidence: BoxEvidence, claimed: Transformation, arithmetic: Arithmetic, name: str) -> float:
        """Return the highest bound on the leaves that meet the `claimed` box, which must lie within the root."""
        lower, upper = claimed.box()

        def affine_forms(boxes: Boxes) -> Array:
            return np.concatenate([passed.decided(needs_all=True)[0].bounds for _, _, passed in self.passes(boxes)])

        def by_refutation(box: Boxes, refutation: Refutation) -> float:
            unknown = NeuronBounds(self.layers, self.images.hull(box), arithmetic=arithmetic)
            return refutation.require(unknown, list(np.arange(self.layers[-1].size)[:, None]), name)

        return evidence.highest(
            self.images.root,
            self.batch,
            lambda boxes: arithmetic.run(affine_forms, boxes),
            by_refutation,
            lambda boxes: np.all((boxes.lower <= upper) & (lower <= boxes.upper), axis=1),
        )
