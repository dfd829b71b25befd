"""Affine forms contain every value that they stand for, and their bounds shrink to the true ones."""

import numpy as np
import pytest
import torch
from torch import nn

import nnverify
from nnverify.network.domain import Domain
from nnverify.network.graph import Network
from nnverify.proof.boxes import Boxes, BoxTree, InputForms
from nnverify.proof.forms import Forms
from nnverify.proof.local import local_layers
from tests.modules import EXAMPLES, example
from tests.product_modules import PRODUCT_EXAMPLES, product_example


def pooling():
    torch.manual_seed(0)
    layers = [nn.Conv2d(1, 3, 3), nn.MaxPool2d(3, 1), nn.Conv2d(3, 2, 2), nn.ReLU(), nn.MaxPool2d(2), nn.Flatten()]
    return nn.Sequential(*layers, nn.Linear(8, 3)), (1, 9, 9)


def module_and_shape(name):
    return pooling() if name == "pooling" else example(name) if name in EXAMPLES else product_example(name)


@pytest.mark.parametrize("name", ["pooling", *EXAMPLES, *PRODUCT_EXAMPLES])
def test_bounds_lie_above_samples_and_shrink_to_them(name):
    module, shape = module_and_shape(name)
    network, random = nnverify.load(module, input_shape=shape), np.random.default_rng(0)
    rows, centre = network.layers[-1], random.uniform(0.2, 1, network.input_size)
    is_free = np.isin(np.arange(len(centre)), random.choice(len(centre), 2))
    halves = np.array([0.3, 0.03, 1e-5])[:, None] * is_free
    boxes = Boxes.as_roots(centre - halves, centre + halves)
    with np.errstate(all="ignore"):
        passed = InputForms(network.layers, boxes).passed(boxes, rows)
        refined = passed.refined(*np.divmod(np.arange(3 * rows.size), rows.size)).bounds.reshape(3, -1)
    steps = random.uniform(-1.5, 1.5, (200, 1, len(centre))).clip(-1, 1)
    highest = network.scores((centre + steps * halves).reshape(-1, len(centre))).reshape(200, 3, -1).max(axis=0)
    assert np.all(highest <= refined) and np.all(refined <= passed.upper)
    assert np.all(refined[-1] < highest[-1] + 1e-4)


def test_sums_and_products_contain_their_values():
    random = np.random.default_rng(0)
    first, second = (Forms(random.normal(size=(3, 2, 4, 4)), random.random((2, 4, 4)) / 4) for _ in range(2))
    for variables in random.choice([-1, -0.3, 0.6, 1], (100, 2)):

        def linear(forms, variables=variables):
            return np.tensordot([1, *variables], forms.terms, 1)

        a, b = (linear(forms) + forms.slack * random.choice([-1, 1], (2, 4, 4)) for forms in (first, second))
        for forms, value in ((first + -second, a - b), (first * second, a * b), (first @ second, a @ b)):
            assert np.all(np.abs(value - linear(forms)) <= forms.slack)


@pytest.mark.parametrize("seed", range(5))
def test_the_leaves_of_any_tree_cover_its_roots(seed):
    random = np.random.default_rng(seed)
    tree = BoxTree(random.integers(2 + 2 * np.arange(40)), random.integers(3, size=40), random.normal(size=40))
    leaves = Boxes.joined(list(tree.leaves(Boxes.as_roots(-np.ones((2, 3)), np.ones((2, 3))), batch=3)))
    assert np.bincount(leaves.roots, (leaves.upper - leaves.lower).prod(axis=1)) == pytest.approx([8, 8])


@pytest.mark.parametrize("name", ["pooling", *EXAMPLES])
def test_the_local_part_of_a_network_has_its_outputs(name):
    module, shape = module_and_shape(name)
    network, random = nnverify.load(module, input_shape=shape), np.random.default_rng(0)
    centre, is_free = random.random(network.input_size), np.arange(network.input_size) < 2
    layers = local_layers(network.layers, Domain(centre - is_free, centre + is_free))
    points = centre + is_free * random.uniform(-1, 1, (50, len(centre)))
    assert Network(tuple(layers), (2,)).scores(points[:, :2]) == pytest.approx(network.scores(points), abs=1e-8)
    boxes = Boxes.as_roots(points[:, :2], points[:, :2])
    assert InputForms(layers, boxes).passed(boxes, layers[-1]).upper == pytest.approx(network.scores(points), abs=1e-6)
