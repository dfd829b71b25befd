"""What real training loops do: other modes, devices, labels and radii, checkpoints, and mistakes."""

import warnings
from functools import partial

import pytest
import torch
from torch import nn
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils.checkpoint import checkpoint

from nnverify import InputError
from nnverify.training import (
    LipschitzBounded,
    LipschitzPenalty,
    Monitor,
    adversarial_examples,
    estimate_bounds,
    interval_loss,
    margin_loss,
    relaxation_loss,
)
from tests.certificates.stored import STORED

LOSSES = {
    "interval": interval_loss,
    "crown-ibp": partial(interval_loss, method="linear"),
    "relaxation": relaxation_loss,
    "relaxation in l2": partial(relaxation_loss, norm=2),
    "attack in l2": lambda module, *rest, **more: module(adversarial_examples(module, *rest, norm=2, **more)).sum(),
}
each_loss = pytest.mark.parametrize("name", LOSSES)
INPUTS = torch.rand(8, 6, generator=torch.Generator().manual_seed(0))
LABELS = INPUTS[:, :3].argmax(1)


def classifier():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(6, 16), nn.ReLU(), nn.Linear(16, 3))


def seeded(name, module=None, inputs=INPUTS, labels=LABELS, radius=0.1):
    module = module or classifier()
    torch.manual_seed(0)
    return LOSSES[name](module, inputs, labels, radius, clip=(0, 1))


@each_loss
def test_labels_and_radii_in_every_form(name):
    wanted = seeded(name)
    for labels in (torch.eye(3)[LABELS], nn.functional.one_hot(LABELS), LABELS[:, None].byte(), LABELS.tolist()):
        torch.testing.assert_close(seeded(name, labels=labels), wanted)
    for shape in ((), (6,), (8,), (8, 1), (8, 6)):
        torch.testing.assert_close(seeded(name, radius=torch.full(shape, 0.1)), wanted)


@pytest.mark.parametrize("norm", ["inf", 2])
def test_radii_that_differ_are_exact_on_a_linear_classifier(norm):
    module, radii = nn.Linear(6, 1), torch.rand(8, 6) * (torch.arange(6) > 0)
    worst = module(INPUTS)[:, 0] + (module.weight * radii).norm(2 if norm == 2 else 1, 1)
    found = relaxation_loss(module, INPUTS, torch.zeros(8), radii, norm=norm, sweeps=10, reduction="none")
    torch.testing.assert_close(found, nn.functional.softplus(worst), atol=1e-3, rtol=0)
    points = adversarial_examples(module, INPUTS, torch.zeros(8), radii, norm=norm, steps=30)
    torch.testing.assert_close(module(points)[:, 0], worst, atol=0.02, rtol=0)


@pytest.mark.parametrize("name", [name for name in LOSSES if "attack" not in name])
def test_soft_labels_give_their_cross_entropy(name):
    soft = INPUTS[:, :3].softmax(1)
    plain = nn.functional.cross_entropy(classifier()(INPUTS), soft)
    torch.testing.assert_close(seeded(name, labels=soft, radius=0.0), plain)
    assert seeded(name, labels=soft) > plain


@each_loss
@pytest.mark.parametrize("mode", [torch.inference_mode, torch.no_grad])
def test_a_validation_step_gives_the_same_value(name, mode):
    module = classifier()
    with mode():
        found = seeded(name, module, INPUTS.clone(), LABELS.clone(), torch.full((6,), 0.1))
    assert not found.requires_grad and torch.isclose(found, seeded(name))


def test_the_penalty_trains_on_after_a_validation_step():
    module = classifier()
    with torch.inference_mode():
        penalty, bounded = LipschitzPenalty(module, margin="all"), LipschitzBounded(module)
        before = margin_loss(bounded(INPUTS.clone()), LABELS.clone(), penalty, 0.1)
    after = margin_loss(bounded(INPUTS), torch.eye(3)[LABELS], penalty, torch.full((8,), 0.1))
    after.backward()
    assert after.item() == pytest.approx(before.item(), rel=0.01)


@pytest.mark.parametrize("is_reentrant", [False, True])
def test_a_checkpointed_module_gives_the_same_gradients(is_reentrant):
    class Checkpointed(nn.Sequential):
        def forward(self, x):
            return self[2](checkpoint(self[1], self[0](x), use_reentrant=is_reentrant))

    gradients = []
    for module in (classifier(), Checkpointed(*classifier())):
        with warnings.catch_warnings(action="ignore"):  # that the reader runs it without gradients
            penalty = LipschitzPenalty(module)
        sum([penalty(), *(seeded(name, module) for name in LOSSES)]).backward()
        gradients.append([weight.grad for weight in module.parameters()])
    torch.testing.assert_close(*gradients)


def test_the_penaltys_state_travels_with_its_parent():
    def parent():
        return nn.ModuleDict({"net": (module := classifier()), "penalty": LipschitzPenalty(module, margin="all")})

    first, second = parent(), parent()
    first.penalty()
    second.load_state_dict(first.state_dict())
    assert first.penalty() == second.penalty() and len(list(first.parameters())) == 4
    second.load_state_dict({key: value for key, value in first.state_dict().items() if key.startswith("net")})
    with pytest.raises(InputError, match="other targets"):
        LipschitzPenalty(first.net, output=0).load_state_dict(first.penalty.state_dict())


def test_a_state_of_an_earlier_release_loads():
    settled, fresh = (LipschitzPenalty(classifier(), rank=rank, sweeps=1) for rank in (5, None))
    fresh.load_state_dict({"format": 1, "rows": [rows.transpose(0, 1) for rows in settled.state_dict().values()]})
    assert fresh() == settled()


@pytest.mark.parametrize("version", [5, 6])
def test_a_stored_state_of_a_penalty_gives_its_estimate_at_once(version):
    saved = torch.load(STORED / f"format-{version}" / "penalty.pt", weights_only=True)
    module = nn.Sequential(nn.Conv2d(1, 2, 3), nn.ReLU(), nn.MaxPool2d(2), nn.Flatten(), nn.Linear(8, 3))
    penalty = LipschitzPenalty(module, (1, 6, 6), margin="all")  # its rows settle on other weights
    module.load_state_dict(saved["module"])
    penalty.load_state_dict(saved["penalty"])
    assert penalty().item() == pytest.approx(saved["next"], rel=1e-3)


def every_step(module, inputs, labels):
    radius = torch.full_like(inputs[0], 0.1)
    losses = [loss(module, inputs, labels, radius, clip=(0, 1)) for loss in LOSSES.values()]
    return sum(losses) + estimate_bounds(module, inputs - 1, inputs + 1).upper.sum()


def convolutional():
    features = [nn.Conv2d(1, 2, 3), nn.BatchNorm2d(2), nn.ReLU(), nn.MaxPool2d(2), nn.SiLU()]
    return nn.Sequential(*features, nn.Flatten(), nn.Linear(8, 3))


def test_no_step_reads_a_value_on_the_host():
    module = convolutional()
    penalty, bounded = LipschitzPenalty(module, (1, 6, 6), margin="all"), LipschitzBounded(module, 1, 2, (1, 6, 6))
    inputs, labels = torch.rand(20, 1, 6, 6, device="meta"), torch.zeros(20, dtype=torch.long, device="meta")
    loss = every_step(module.to("meta"), inputs, labels) + margin_loss(bounded(inputs), labels, penalty, 0.1)
    loss.backward()
    assert loss.is_meta and module[0].weight.grad.is_meta
    with FakeTensorMode():
        assert every_step(classifier(), torch.rand(8, 6), torch.zeros(8)).shape == ()


def test_autocast_and_flushed_subnormals_do_no_harm():
    module = classifier()
    try:
        torch.set_flush_denormal(True)
        with torch.autocast("cpu"):
            loss = every_step(module, INPUTS, LABELS)
    finally:
        torch.set_flush_denormal(False)
    loss.backward()
    assert module[0].weight.grad.isfinite().all()


@pytest.mark.parametrize("loss", [interval_loss, relaxation_loss])
def test_a_collapse_is_reported_once(loss):
    module = classifier()
    module[0].bias.data -= 100
    with pytest.warns(RuntimeWarning, match="collapsed to a constant") as caught:
        loss(module, INPUTS, LABELS, 0.1), loss(module, INPUTS, LABELS, 0.1)
    assert len(caught) == 1


def test_the_monitor_takes_l2_and_one_hot_labels():
    module = classifier()
    labels = torch.eye(3)[module(INPUTS).argmax(1)]
    with torch.inference_mode():
        in_l2, in_box = (Monitor(module, INPUTS, labels, eps=0.2, norm=norm).measure() for norm in (2, "inf"))
    assert in_l2["certified_ratio"] > in_box["certified_ratio"] and in_l2["lipschitz"] < in_box["lipschitz"]


@each_loss
@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        ({"labels": LABELS + 1}, "a class from 0 to 2"),
        ({"labels": LABELS[:5]}, r"must have the shape \(8,\)"),
        ({"labels": torch.ones(8, 3)}, "add up to 1"),
        ({"labels": None}, "must be numbers"),
        ({"radius": -torch.ones(6)}, "not negative"),
        ({"radius": torch.ones(5)}, "does not fit"),
        ({"radius": torch.ones(6), "inputs": INPUTS[:6], "labels": LABELS[:6]}, "each row or one for each feature"),
        ({"inputs": INPUTS[:, :5]}, "cannot be followed"),
        ({"inputs": INPUTS.numpy()}, "tensor of floats"),
        ({"module": torch.relu}, "torch.nn.Module"),
    ],
)
def test_mistakes_are_named(name, mistake, message):
    with pytest.raises(InputError, match=message):
        seeded(name, **mistake)
