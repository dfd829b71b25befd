"""`check` accepts our own certificates, of every format, and says what it proved."""

import json
import shutil
import zipfile
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import nnverify
from nnverify import Ball, Box, InputError
from nnverify.arithmetic.floats import FLOATS
from nnverify.certificates.archive import read_archive
from nnverify.legacy.opening import LITERAL
from nnverify.proof.exact import Rationals
from tests.certificates.stored import STORED, subject_of
from tests.oracles import network_of, random_weights, save_onnx
from tests.properties import write_property

WEIGHTS = random_weights([2, 4, 4, 1], 1)
NETWORK = network_of(WEIGHTS)
SAMPLES = sorted(STORED.glob("format-*/*.cert"))
SMALL_SAMPLES = [path for path in SAMPLES if not any(path.with_suffix(end).exists() for end in (".json", ".onnx"))]


@settings(max_examples=40)
# A constant function, a neuron that is always at its kink, and a kink that one output ignores.
@example(seed=31, method="shor", norm="inf", region=Box([-1, -1], [1, 1]), sizes=[2, 3, 3, 2], has_zeros=True)
@example(seed=86, method="hr2", norm=2, region=Box([-1, -1], [1, 1]), sizes=[2, 3, 3, 2], has_zeros=True)
@example(seed=965, method="product", norm=2, region=None, sizes=[2, 2, 2, 1], has_zeros=True)
@given(
    seed=st.integers(0, 10**6),
    method=st.sampled_from(["auto", "product", "shor", "hr2"]),
    norm=st.sampled_from(["inf", 2]),
    region=st.sampled_from([None, Box.around([0, 0], 1), Box.around([0.3, 0.1], 0.05), Ball([0, 0], 0.7)]),
    sizes=st.sampled_from([[2, 3, 1], [2, 2, 2, 1], [2, 3, 3, 2]]),
    has_zeros=st.booleans(),
)
def test_our_own_lipschitz_certificates_pass_in_both_arithmetics(
    tmp_path, seed, method, norm, region, sizes, has_zeros
):
    weights = random_weights(sizes, seed)
    if has_zeros:
        weights = [(np.round(weight), np.round(bias)) for weight, bias in weights]
    network = network_of(weights)
    nnverify.lipschitz(network, method=method, norm=norm, region=region).save(tmp_path / "c")
    assert nnverify.check(tmp_path / "c", network, exact=True).reason == ""


@pytest.mark.parametrize("method", ["shor", "hr2", "sublevel", "lasserre"])
def test_a_neuron_that_is_always_zero(tmp_path, method):
    network = network_of([([[1], [0]], [0, 0]), ([[1, 1], [-1, 1]], [0, 0.5]), ([[1, 2]], [0])])
    result = nnverify.lipschitz(network, region=Box([-1], [1]), method=method)
    assert 1 <= result.upper < 2.01  # at the kink x = 0, one pattern of phases has the slope 2
    result.save(tmp_path / "c")
    assert nnverify.check(tmp_path / "c", network, exact=True).reason == ""


def test_a_printed_radius_is_never_above_the_proved_one(tmp_path):
    network = network_of([([[0.0], [1.0]], [0.007843138, 0.0])])  # fooled just past 2/255
    nnverify.certify(network, np.zeros((1, 1)), [0], eps=2 / 255).save_certificate(tmp_path / "c")
    (claim,) = nnverify.check(tmp_path / "c", network).claims
    assert Fraction(claim.split("radius ")[1].split()[0]) <= Fraction(2, 255)


def test_copies_of_an_input_count_once(tmp_path):
    network = network_of([([[0.0], [1.0]], [1.0, 0.0])])
    nnverify.certify(network, np.zeros((50, 1)), [0] * 50, eps=0.1).save_certificate(tmp_path / "c")
    assert nnverify.check(tmp_path / "c", network).claims[0].startswith("1 stored input")


def test_a_claim_is_confirmed_against_the_data(tmp_path, cli):
    weights, points = random_weights([3, 6, 2], 0), np.random.default_rng(0).standard_normal((20, 3))
    model, labels = save_onnx(tmp_path / "m.onnx", weights), network_of(weights)(points).argmax(axis=1)
    np.savez(tmp_path / "own.npz", x=points, y=labels)
    np.savez(tmp_path / "other.npz", x=points[::-1], y=labels[::-1])
    cli("certify", model, "--data", tmp_path / "own.npz", "--eps", 0.3, "--certificate", tmp_path / "c")
    check = ("check", tmp_path / "c", "--model", model, "--data")
    printed = cli(*check, tmp_path / "own.npz", "--exact").stdout
    assert "of the 20 rows are certified" in printed and "lose their label" in printed
    assert "other data" in cli(*check, tmp_path / "other.npz", status=1).stdout
    assert "it divides by 1.0" in cli(*check, tmp_path / "own.npz", "--scale", 2, status=1).stdout


def test_a_claim_is_confirmed_against_the_property(tmp_path, cli):
    model = save_onnx(tmp_path / "m.onnx", WEIGHTS)
    spec = write_property(tmp_path, [-1, -1], [1, 1], 1, "(assert (>= Y_0 50))")
    cli("verify", model, spec, "--certificate", tmp_path / "c")
    assert "(>= Y_0 50)" in cli("check", tmp_path / "c", "--model", model).stdout
    cli("check", tmp_path / "c", "--model", model, "--property", spec)
    other = write_property(tmp_path, [-1, -1], [1, 1], 1, "(assert (>= Y_0 5))")
    assert "another property" in cli("check", tmp_path / "c", "--model", model, "--property", other, status=1).stdout


def test_a_bound_of_pop_has_a_certificate(tmp_path, cli):
    (tmp_path / "g.txt").write_text("3 3\n1 2 1\n2 3 1\n1 3 1\n")
    (tmp_path / "other.txt").write_text("3 3\n1 2 1\n2 3 1\n1 3 2\n")
    cli("pop", tmp_path / "g.txt", "--format", "maxcut", "--method", "shor", "--certificate", tmp_path / "c")
    printed = cli("check", tmp_path / "c", "--model", tmp_path / "g.txt", "--exact").stdout
    assert 2.25 <= float(printed.split("at most ")[1].split(",")[0]) < 2.2501
    cli("check", tmp_path / "c", "--model", tmp_path / "other.txt", status=1)


def test_unreadable_files(tmp_path):
    nnverify.lipschitz(NETWORK).save(tmp_path / "c")
    (tmp_path / "short").write_bytes((tmp_path / "c").read_bytes()[:-30])
    for name, document in {
        "newer": {"format": 99},
        "oversized": {"format": 1, "proof": {"array": ["<f8", 0, 10**6, 10**6]}},
    }.items():
        with zipfile.ZipFile(tmp_path / name, "w") as archive:
            archive.writestr("certificate.json", json.dumps(document))
            archive.writestr("arrays.bin", b"")
    for name, message in {
        "short": "cut short",
        "newer": "format 99",
        "oversized": "larger than the data",
        "absent": "No such",
    }.items():
        with pytest.raises(InputError, match=message):
            nnverify.check(tmp_path / name, NETWORK)


@pytest.mark.parametrize("path", SAMPLES, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_stored_certificates_still_check(path):
    assert nnverify.check(path, subject_of(path), exact=path in SMALL_SAMPLES).reason == ""


@pytest.mark.parametrize("path", SMALL_SAMPLES, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_no_step_of_the_exact_check_runs_in_floats(path, monkeypatch):
    monkeypatch.setattr("nnverify.certificates.check.FLOATS", Rationals())
    monkeypatch.setattr(FLOATS, "run", lambda step, *_: pytest.fail(step.__name__))
    assert nnverify.check(path, subject_of(path))


def test_stored_folders_of_radii_and_of_local_constants_still_open(tmp_path, monkeypatch):
    stored = STORED / "format-2"
    monkeypatch.setattr("nnverify.questions.certify.largest_radius.RadiusSearch.__call__", None)
    monkeypatch.setattr("nnverify.questions.lipschitz.survey.Surveyor.__call__", None)
    files = (stored / "model.onnx", stored / "data.csv")
    nnverify.certify(*files, eps="max", rows=slice(2), out=shutil.copytree(stored / "radii", tmp_path / "radii"))
    local = shutil.copytree(stored / "local", tmp_path / "local")
    nnverify.local_lipschitz(*files, radius=0.05, output=0, rows=slice(2), out=local)
    for table in ("radii/radii.csv", "local/bounds.csv"):
        assert (tmp_path / table).read_text() == (stored / table).read_text()


@pytest.mark.parametrize("stored", sorted(STORED.glob("format-*")), ids=lambda path: path.name)
def test_a_stored_run_folder_still_opens(stored, tmp_path, monkeypatch):
    folder = shutil.copytree(stored / "run", tmp_path / "run")
    monkeypatch.setattr("nnverify.questions.certify.certifier.certify_plan", None)  # nothing may be worked out again
    result = nnverify.certify(stored / "model.onnx", stored / "data.csv", eps=[0.1, 0.3], out=folder)
    assert (folder / "inputs.csv").read_text() == (stored / "run/inputs.csv").read_text()
    result.save_certificate(tmp_path / "c")
    assert result.counterexamples and nnverify.check(tmp_path / "c", stored / "model.onnx").reason == ""
    assert LITERAL not in read_archive(tmp_path / "c")[1]  # this model has no other layers than its literal ones


def test_a_run_on_the_literal_layers_marks_its_files_and_stays_on_them(tmp_path):
    model, folder = STORED / "format-2/certify-pooled.onnx", tmp_path / "run"
    network = nnverify.load(model)
    points = np.random.default_rng(0).random((3, *network.input_shape))
    nnverify.certify(network._literally(), points, "predicted", eps=0.01, jobs=1, out=folder)
    resumed = nnverify.certify(network, points, "predicted", eps=0.01, jobs=1, out=folder)
    resumed.save_certificate(tmp_path / "c")
    assert "certified" in resumed.verdicts() and read_archive(tmp_path / "c")[1][LITERAL] is True
    assert nnverify.check(tmp_path / "c", model).reason == ""
