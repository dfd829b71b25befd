"""The enclosures of transformed images contain those of PyTorch and SciPy, and shrink to them."""

from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import nnverify
from nnverify.proof.boxes import Boxes
from nnverify.spec.transformations.bounds import ImageBounds
from nnverify.spec.transformations.geometry import falloffs
from nnverify.spec.transformations.images import Images
from nnverify.spec.transformations.parameters import KINDS, Range, Transformation
from tests.camera import transformed

SIZES = {"translation": 9, "scale": 0.8, "shear": 70, "rotation": 180, "blur": 4, "contrast": 1, "brightness": 0.7}
SHAPE = (2, 6, 9)


def images_of(sizes, random, limits=(0, 1), radius=0.0, euclidean=False, channels_last=False):
    """Return the transformations of a random image, many of whose pixels are at a limit, and that image."""
    image = random.uniform(-0.3, 1.3, SHAPE).clip(*limits)
    ranges = tuple(Range.of_size(name, sizes[name]) for name in KINDS if name in sizes)
    flat = (np.moveaxis(image, 0, 2) if channels_last else image).ravel()
    ends = tuple(np.full(image.size, float(limit)) for limit in limits)
    return Images(Transformation(ranges, SHAPE, channels_last), flat, ends, radius, euclidean), image


def assert_encloses(images, image, box, points, limits=(0, 1)):
    """Assert that each image is within the slack of the form at its own parameters, and return the largest slack."""
    (forms, axes, _), names = images.enclosure(box), images.transformation.axes
    lower, upper, places = box.lower[0].copy(), box.upper[0].copy(), points.copy()
    if (k := names.get("blur")) is not None:
        lower[k], upper[k], places[:, k] = falloffs(lower[k], -1), falloffs(upper[k], 1), falloffs(points[:, k], 0)
    for point, place in zip(points, places):
        variables = (2 * place - lower - upper)[axes] / (upper - lower)[axes]
        expected = transformed(image, limits, **dict(zip(names, point)))
        expected = np.moveaxis(expected, 0, 2) if images.transformation.channels_last else expected
        assert np.all(np.abs([1, *variables] @ forms.terms[:, 0] - expected.ravel()) <= forms.slack[0] + 1e-13)
    return forms.slack.max()


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    st.sets(st.sampled_from(list(SIZES)), min_size=1),
    st.sampled_from([1, 0.2, 0.03, 1e-3, 0]),
    st.sampled_from([(0, 1), (0.2, 0.9), (-np.inf, np.inf)]),
    st.integers(0, 10**6),
)
def test_random_boxes_hold_their_images(names, width, limits, seed):
    random = np.random.default_rng(seed)
    images, image = images_of({name: SIZES[name] for name in names}, random, limits, channels_last=seed % 2 == 1)
    root = images.root
    centre = random.uniform(root.lower, root.upper) * random.choice([1, 0.2, 0], root.lower.shape)
    box = Boxes.as_roots(*(np.clip(centre + side * width * root.upper, root.lower, root.upper) for side in (-1, 1)))
    steps = random.uniform(-0.3, 1.3, (25, centre.size)).clip(0, 1)
    slack = assert_encloses(images, image, box, box.lower + steps * (box.upper - box.lower), limits)
    assert width or slack < 1e-7


@pytest.mark.parametrize("name", SIZES)
def test_a_dense_sweep_lies_within_a_slack_that_shrinks(name):
    images, image = images_of({name: SIZES[name]}, np.random.default_rng(0))
    slacks = []
    for width in (0.05, 0.005):
        box = Boxes.as_roots(0.13 * images.root.upper, (0.13 + width) * images.root.upper)
        slacks.append(assert_encloses(images, image, box, np.linspace(box.lower[0], box.upper[0], 100)))
    assert slacks[1] < slacks[0] / 5 + 1e-9


@pytest.mark.parametrize(("low", "high"), [(0, 1), (-1, 1), (1, 1), (-3, -2), (5, 9), (-9, -9), (0.5, 2)])
def test_whole_pixels_and_shifts_past_the_border(low, high):
    images, image = images_of({"translation": 9}, np.random.default_rng(1))
    points = np.dstack(np.meshgrid(*[np.arange(low, high + 0.25, 0.5)] * 2)).reshape(-1, 2)
    assert_encloses(images, image, Boxes.as_roots(np.full(2, float(low)), np.full(2, float(high))), points)


@pytest.mark.parametrize("euclidean", [False, True])
@pytest.mark.parametrize("side", [2, 6])
def test_patches_and_noise_lie_in_their_forms_and_hulls(side, euclidean):
    random = np.random.default_rng(side)
    images, image = images_of({"rotation": 1, "patch": side}, random, radius=0.1, euclidean=euclidean)
    for _ in range(20):
        angle, corner = random.uniform(-1, 1), random.integers(np.array(SHAPE[1:]) - side + 1)
        box = images.root[[0]]
        box.lower[0, 1:3], box.upper[0, 1:3] = corner * random.integers(2), corner + 1
        patched = transformed(image, rotation=angle)
        patched[:, corner[0] : corner[0] + side, corner[1] : corner[1] + side] = random.integers(
            2, size=(2, side, side)
        )
        noise = random.choice([-0.1, 0.1], SHAPE) / (np.sqrt(image.size) if euclidean else 1)
        noisy = (patched + noise).clip(0, 1).ravel()
        lower, upper = images.with_noise(images.enclosure(box).forms).ends()
        assert np.all((lower <= noisy) & (noisy <= upper)) and images.hull(box).contains(noisy)
        assert images.contains(np.array([angle, *corner]), noisy)
        assert not images.contains(np.array([angle, *corner]), (patched + 3 * noise).clip(0, 1).ravel())


def test_the_tiles_of_a_patch_bound_the_whole_network():
    network = nnverify.load(Path(__file__).parents[2] / "models/mnist_lenet5.onnx")
    random = np.random.default_rng(0)
    image, limits = random.random(784).round(), (np.zeros(784), np.ones(784))
    images = Images(Transformation((Range.of_size("patch", 2),), (1, 28, 28)), image, limits, 0.0, False)
    corners, contents = np.array([[0, 0], [26, 26], [3, 24], [13, 7]]), random.random((4, 4))
    boxes = Boxes.as_roots(np.c_[corners, contents], np.c_[corners + 1, contents + 1e-6])
    bounds, patched = ImageBounds(network.layers, images), np.tile(image.reshape(28, 28), (4, 1, 1))
    for pixels, (row, column), content in zip(patched, corners, contents):
        pixels[row : row + 2, column : column + 2] = content.reshape(2, 2)
    assert len(set(bounds.tiles(boxes))) == 4
    for chosen, _, passed in bounds.passes(boxes):
        gaps = passed.upper - network.scores(patched[chosen].reshape(-1, 784))
        assert np.all((gaps >= 0) & (gaps < 1e-3))
