"""`certify` under transformations: no sweep breaks what is certified, and counterexamples and certificates hold."""

import itertools
import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
import torch
from click.testing import CliRunner
from torch import nn

import nnverify
from nnverify import InputError
from nnverify.certificates.archive import read_archive
from nnverify.certificates.claims.robustness import RobustnessCertificate
from nnverify.certificates.saving import save_certificate
from nnverify.certificates.schema import parsed
from nnverify.cli.main import main
from nnverify.proof.boxes import BoxEvidence, BoxTree
from nnverify.spec.transformations.parameters import KINDS, Range
from tests.camera import transformed
from tests.certificates.stored import STORED
from tests.models import exported


@pytest.fixture(scope="module")
def problem():
    """Return a small network that tells three kinds of stripes apart, and some images with their labels."""
    torch.manual_seed(0)
    labels, (rows, columns) = torch.arange(90) % 3, torch.meshgrid(torch.arange(8.0), torch.arange(10.0), indexing="ij")
    angles = (labels + 0.25 * torch.randn(90))[:, None, None, None]
    images = (0.5 + 0.4 * torch.cos((rows - 3.5) * angles.cos() + (columns - 4.5) * angles.sin())).clamp(0, 1)
    module = nn.Sequential(nn.Conv2d(1, 3, 3), nn.ReLU(), nn.MaxPool2d(2), nn.Flatten(), nn.Linear(36, 3))
    optimiser = torch.optim.Adam(module.parameters(), 0.03)
    for _ in range(60):
        optimiser.zero_grad()
        nn.functional.cross_entropy(module(images), labels).backward()
        optimiser.step()
    return nnverify.load(module, (1, 8, 10)), images[:12].double().numpy(), labels[:12].numpy(), module


def certified(problem, **options):
    return nnverify.certify(*problem[:3], jobs=1, **options)


def stored(result, path):
    result.save_certificate(path)
    return parsed(RobustnessCertificate, read_archive(path)[1], "it")


def assert_counterexamples_are_real(problem, result):
    network, images, labels, _ = problem
    for row, parameters in result.counterexample_parameters.items():
        assert result.counterexamples[row] == pytest.approx(transformed(images[row], **parameters).ravel(), abs=1e-6)
        assert network(result.counterexamples[row]).argmax() != labels[row]


@pytest.mark.parametrize(
    "transform",
    [
        {"rotation": 20},
        {"translation": 0.7},
        {"shear": (-35, 10), "scale": 0.2},
        {"contrast": 0.6, "brightness": (-0.3, 0.5)},
        {"blur": 2, "rotation": (5, 12)},
    ],
    ids=" and ".join,
)
def test_verdicts_agree_with_a_dense_sweep(problem, transform, tmp_path):
    (network, images, labels, _), result = problem, certified(problem, transform=transform)
    ranges = [Range(name, *size) if np.ndim(size) else Range.of_size(name, size) for name, size in transform.items()]
    ends = {name: (part.low, part.high) for part in ranges for name in KINDS[part.name].parameters}
    grid = list(itertools.product(*(np.linspace(*pair, round(100 ** (1 / len(ends)))) for pair in ends.values())))
    assert {"certified", "falsified"} <= set(result.verdicts()) and "undecided" not in result.verdicts()
    for k in np.flatnonzero(np.array(result.verdicts()) == "certified"):
        swept = np.array([transformed(images[k], **dict(zip(ends, point))) for point in grid])
        assert np.all(network(swept).argmax(axis=1) == labels[k])
    assert_counterexamples_are_real(problem, result)
    result.save_certificate(tmp_path / "c")
    assert nnverify.check(tmp_path / "c", network, data=images, labels=labels)


def test_the_largest_size_is_bracketed(problem, tmp_path):
    (network, images, labels, _), result = problem, certified(problem, transform={"rotation": "max", "contrast": 0.05})
    for k in np.flatnonzero(result.falsified_radii):
        proved, attacked = result.certified_radii[k], result.falsified_radii[k]
        assert abs(result.counterexample_parameters[k]["rotation"]) <= attacked <= 1.01 * proved
        swept = np.array([transformed(images[k], rotation=angle) for angle in np.linspace(-proved, proved, 30)])
        assert np.all(network(swept).argmax(axis=1) == labels[k])
    assert_counterexamples_are_real(problem, result)
    certificate = stored(result, tmp_path / "c")
    assert nnverify.check(tmp_path / "c", network) and result.summary[0]["size"] > result.summary[0]["eps"] == 0
    wider = replace(certificate.claim, radii=1.02 * certificate.claim.radii)
    save_certificate(replace(certificate, claim=wider), tmp_path / "c")
    assert "a box of its parameters" in nnverify.check(tmp_path / "c", network).reason


def test_a_patch_of_one_pixel_agrees_with_all_its_places(problem, tmp_path):
    (network, images, labels, _), result = problem, certified(problem, transform={"patch": "max"}, rows=slice(5))
    for k, side in enumerate(result.certified_radii):
        swept = np.concatenate([np.where(np.eye(80), value, images[k].ravel()) for value in np.linspace(0, 1, 9)])
        assert side == 0 or np.all(network(swept).argmax(axis=1) == labels[k])
        if k in result.counterexamples:
            changed = np.argwhere(np.abs(result.counterexamples[k].reshape(8, 10) - images[k, 0]) > 1e-6)
            assert np.ptp(changed, axis=0).max() < result.falsified_radii[k] == side + 1
    result.save_certificate(tmp_path / "c")
    assert result.certified_radii.max() >= 1 and nnverify.check(tmp_path / "c", network)


@pytest.mark.parametrize(("norm", "radii"), [("inf", [0.03, 0.3]), (2, [0.25, 2])])
def test_noise_comes_on_top(problem, norm, radii, tmp_path):
    options = {"eps": radii, "norm": norm, "clip": (0, 1), "rows": slice(6)}
    result, plain = certified(problem, transform={"rotation": 4}, **options), certified(problem, **options)
    assert np.all(result.certified_radii <= plain.certified_radii) and result.ratio(radii[0]) >= 0.5
    assert len(result.counterexamples) == 6
    for row, parameters in result.counterexample_parameters.items():
        noise = result.counterexamples[row] - transformed(problem[1][row], **parameters).ravel()
        assert np.linalg.norm(noise, float(norm)) <= result.falsified_radii[row] + 1e-5
    result.save_certificate(tmp_path / "c")
    assert nnverify.check(tmp_path / "c", problem[0])


def test_the_largest_noise_is_less_under_a_transformation(problem):
    options = {"eps": "max", "clip": (0, 1), "rows": slice(1)}
    result, plain = certified(problem, transform={"brightness": 0.1}, **options), certified(problem, **options)
    assert 0 < result.certified_radii[0] <= min(result.falsified_radii[0], plain.falsified_radii[0])


def test_forged_certificates_are_rejected(problem, tmp_path):
    certificate = stored(certified(problem, transform={"rotation": 20}), tmp_path / "c")
    claim, proof = certificate.claim, certificate.proof
    tree = max((evidence.tree for evidence in proof.boxes), key=lambda tree: len(tree.cut))
    shorter = BoxEvidence(BoxTree(tree.cut[:-1], tree.axes[:-1], tree.positions[:-1]))
    with_shorter = tuple(shorter if evidence.tree is tree else evidence for evidence in proof.boxes)
    forgeries = [
        {"proof": replace(proof, boxes=with_shorter)},
        {"proof": replace(proof, boxes=proof.boxes[:-1])},
        {"proof": replace(proof, parameters=0.9 * proof.parameters)},
        {"claim": replace(claim, radii=claim.radii + 0.1)},
        {"claim": replace(claim, transformation=None)},
        {"claim": replace(claim, transformation=replace(claim.transformation, shape=(1, 10, 8)))},
    ]
    for size in (10, 40):  # the counterexamples lie outside the first
        ranges = (Range.of_size("rotation", size),)
        forgeries.append({"claim": replace(claim, transformation=replace(claim.transformation, ranges=ranges))})
    for forgery in forgeries:
        save_certificate(replace(certificate, **forgery), tmp_path / "c")
        assert not nnverify.check(tmp_path / "c", problem[0])


def test_channels_may_come_last_and_a_model_may_be_flat():
    torch.manual_seed(0)
    images, linear = torch.rand(8, 3, 5, 6).double(), nn.Linear(90, 3).double()
    last = nn.Linear(90, 3).double()
    last.load_state_dict({"weight": linear.weight.view(3, 3, 30).mT.flatten(1), "bias": linear.bias})
    options = {"labels": "predicted", "transform": {"rotation": "max"}, "jobs": 1}
    first = nnverify.certify(nnverify.load(linear, (90,)), images, **options)
    second = nnverify.certify(nn.Sequential(nn.Flatten(), last), images.permute(0, 2, 3, 1), **options)
    assert first.certified_radii == pytest.approx(second.certified_radii, rel=0.01)


def test_the_command_reports_and_resumes(problem, tmp_path):
    (tmp_path / "m.onnx").write_bytes(exported(problem[3], (1, 8, 10)).SerializeToString())
    np.savez(tmp_path / "d.npz", x=problem[1], y=problem[2])
    words = ["certify", str(tmp_path / "m.onnx"), "--data", str(tmp_path / "d.npz"), "--out", str(tmp_path / "run")]

    def run(*more):
        return CliRunner().invoke(main, [*words, "--jobs", "1", "--json", "--transform", "rotation=20", *more])

    first = json.loads(run("--transform", "brightness=-0.02:1/100").stdout)
    lines = (journal := tmp_path / "run/results.jsonl").read_text().splitlines(keepends=True)
    journal.write_text("".join(lines[:-3]))
    second = json.loads(run("--transform", "brightness=-0.02:0.01").stdout)
    assert all(first[key] == second[key] for key in ("summary", "counterexample_parameters"))
    assert (
        "under rotation by up to 20 degrees and brightness by -0.02 to 0.01"
        in (tmp_path / "run/report.html").read_text()
    )
    assert np.load(tmp_path / "run/counterexamples.npz")["rotation"].shape == (first["summary"][0]["falsified"],)
    assert nnverify.check(tmp_path / "run/report.cert", tmp_path / "m.onnx")
    assert nnverify.compare(tmp_path / "run", tmp_path / "run").heading().endswith("0.01:")
    assert run().exit_code == run("--transform", "rotation=3").exit_code == 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "say what may change"),
        ({"transform": "rotation"}, "must map names to sizes"),
        ({"transform": {"rotate": 5}}, "no transformation 'rotate'"),
        ({"transform": {"rotation": -5}}, "must not be negative"),
        ({"transform": {"rotation": "a:b"}}, "must be a number"),
        ({"transform": {"rotation": (5, 1)}}, "the lower end first"),
        ({"transform": {"scale": 1}}, "between -0.9"),
        ({"transform": {"patch": 1.5}}, "whole number"),
        ({"transform": {"patch": 9}}, "does not fit"),
        ({"transform": {"patch": 2}, "clip": None}, "needs the range"),
        ({"transform": {"brightness": 0.1}, "scale": 0.1}, "needs the range"),
        ({"transform": {"blur": "max"}, "eps": "max"}, "only one"),
        ({"transform": {"blur": 1}, "eps_scale": 2}, "cannot go with"),
        ({"transform": {"blur": 1}, "method": "lipschitz"}, "is for a radius"),
    ],
)
def test_bad_options_are_named(problem, options, message):
    with pytest.raises(InputError, match=message):
        certified(problem, **options)


def test_a_table_is_no_image():
    with pytest.raises(InputError, match="needs images"):
        nnverify.certify(nn.Linear(64, 3), np.zeros((2, 64)), [0, 1], transform={"brightness": 0.1})


def test_a_tie_on_all_images_is_given_up():
    constant = nn.Sequential(nn.Flatten(), nn.Linear(36, 2))
    for weight in constant.parameters():
        nn.init.zeros_(weight)
    result = nnverify.certify(constant, np.eye(6)[None, None], [0], transform={"rotation": 20, "brightness": 0.1})
    assert result.verdicts() == ["undecided"]


def test_a_stored_run_under_a_transformation_still_opens(tmp_path, monkeypatch):
    stored = STORED / "format-6"
    monkeypatch.setattr("nnverify.questions.certify.transformed.TransformationSearch", None)  # no search may run
    model, folder = stored / "certify-transformed.onnx", shutil.copytree(stored / "transformed", tmp_path / "run")
    nnverify.certify(model, stored / "images.npz", transform={"rotation": 20, "brightness": (-0.02, 0.05)}, out=folder)
    assert (folder / "inputs.csv").read_text() == (stored / "transformed/inputs.csv").read_text()
    assert nnverify.check(folder / "report.cert", model).reason == ""
