import copy
import json
import shutil
import subprocess
import sys
import zipfile
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import nnverify
from nnverify import Box, InputError
from nnverify.certificates.archive import Certificate
from tests.analyses.test_verify import write_property
from tests.oracles import exact_lipschitz, exact_maximum, network_of, random_weights, save_onnx

WEIGHTS = random_weights([2, 4, 4, 1], 1)
NETWORK, BOX = network_of(WEIGHTS), (-np.ones(2), np.ones(2))
STORED = Path(__file__).parents[1] / "stored" / "format-1"


@cache
def lipschitz_certificate(kind):
    options = {
        "gates": {"method": "shor"},
        "conic": {"region": Box(*BOX), "method": "shor"},
        "tree": {"region": Box(*BOX), "timeout": 30},
    }
    certificate = nnverify.lipschitz(NETWORK, **options[kind])._certificate
    assert certificate.proof["groups"][0][0]["evidence"]["kind"] == kind
    return certificate


def checked(certificate, folder, **options):
    certificate.save(folder / "c")
    return nnverify.check(folder / "c", NETWORK, **options)


def places(value):
    for key, entry in value.items() if isinstance(value, dict) else enumerate(value) if isinstance(value, list) else ():
        yield value, key
        yield from places(entry)


def mutated(certificate, random):
    proof = copy.deepcopy(certificate.proof)
    for _ in range(random.integers(1, 4)):
        listed = list(places(proof))
        holder, key = listed[random.integers(len(listed))]
        value = holder[key]
        if isinstance(value, np.ndarray) and value.size:
            value = value.copy()
            value.flat[random.integers(value.size)] = (
                random.choice([0, 1, 3]) if value.dtype.kind != "f" else random.choice([0, -1, 1e9, np.nan, np.inf])
            )
            holder[key] = [value, np.zeros_like(value), value[:-1]][random.integers(3)]
        else:
            holder[key] = [None, -1, 0, 1, 7, True, 0.5, [], value[:-1] if isinstance(value, list) else "gates"][
                random.integers(9)
            ]
    return replace(certificate, proof=proof)


@pytest.mark.parametrize("kind", ["gates", "conic", "tree"])
def test_valid_certificates_pass_in_both_arithmetics(kind, tmp_path):
    assert checked(lipschitz_certificate(kind), tmp_path, exact=True).reason == ""


@settings(max_examples=120)
@given(st.sampled_from(["gates", "conic", "tree"]), st.integers(0, 10**6))
def test_no_mutation_proves_a_false_bound(tmp_path, kind, seed):
    certificate = copy.deepcopy(lipschitz_certificate(kind))
    certificate.claim["groups"][0]["upper"] = [0.999 * true_constant(kind != "gates")]
    assert not checked(mutated(certificate, np.random.default_rng(seed)), tmp_path)


@cache
def true_constant(local):
    return exact_lipschitz(WEIGHTS, "inf", BOX if local else None)


@pytest.fixture(scope="module")
def refutation(tmp_path_factory):
    """A tree for a property that is only just unsat, and the text of one that is only just sat."""
    network, weights = network_of(random_weights([2, 8, 8, 1], 0)), random_weights([2, 8, 8, 1], 0)
    peak, folder = exact_maximum(weights, *BOX, [1.0]), tmp_path_factory.mktemp("tree")
    certificate = nnverify.verify(
        network, write_property(folder, *BOX, 1, f"(assert (>= Y_0 {peak + 1e-3}))")
    )._certificate
    assert certificate.proof["cases"][0]["groups"][0]["kind"] == "tree"
    return (network, certificate, write_property(folder, *BOX, 1, f"(assert (>= Y_0 {peak - 1e-3}))").read_text())


@settings(max_examples=100)
@given(seed=st.integers(0, 10**6))
def test_no_mutation_proves_a_false_property(tmp_path, refutation, seed):
    network, certificate, false = refutation
    mutated(replace(certificate, claim=certificate.claim | {"property": false}), np.random.default_rng(seed)).save(
        tmp_path / "c"
    )
    assert not nnverify.check(tmp_path / "c", network)


def test_a_dropped_leaf(tmp_path, refutation):
    network, certificate = refutation[0], copy.deepcopy(refutation[1])
    certificate.save(tmp_path / "c")
    assert nnverify.check(tmp_path / "c", network, exact=True)
    tree = certificate.proof["cases"][0]["groups"][0]
    tree |= {key: tree[key][1:] for key in ("leaves", "mixtures", "below", "extra")}
    certificate.save(tmp_path / "c")
    assert "has no proof" in nnverify.check(tmp_path / "c", network).reason


def test_a_wider_region_or_radius(tmp_path):
    certificate = copy.deepcopy(nnverify.lipschitz(NETWORK, region=Box.around([0, 0], 0.01))._certificate)
    certificate.claim["region"] |= {"lower": np.full(2, -9.0), "upper": np.full(2, 9.0)}
    assert not checked(certificate, tmp_path)
    network, points = (network_of(random_weights([3, 9, 9, 2], 0)), np.random.default_rng(0).standard_normal((30, 3)))
    nnverify.certify(
        network, points, network(points).argmax(axis=1), eps=[0.1, 0.5], jobs=1, timeout=5
    ).save_certificate(tmp_path / "c")
    assert nnverify.check(tmp_path / "c", network, exact=True).reason == ""
    stored = Certificate.load(tmp_path / "c")
    replace(stored, claim=stored.claim | {"radii": stored.claim["radii"] * 10}).save(tmp_path / "c")
    assert not nnverify.check(tmp_path / "c", network)


def test_a_changed_weight_even_with_a_matching_hash(tmp_path, cli):
    cli("lipschitz", save_onnx(tmp_path / "m.onnx", WEIGHTS), "--certificate", tmp_path / "c")
    changed = save_onnx(tmp_path / "other.onnx", [*WEIGHTS[:-1], (WEIGHTS[-1][0] * 1.01, WEIGHTS[-1][1])])
    assert "SHA-256" in cli("check", tmp_path / "c", "--model", changed, status=1).stdout
    replace(Certificate.load(tmp_path / "c"), model=nnverify.load(changed).sha256).save(tmp_path / "c")
    assert "proves only" in cli("check", tmp_path / "c", "--model", changed, status=1).stdout


def test_indices_in_a_file_cannot_stand_for_something_else(tmp_path):
    certificate = copy.deepcopy(lipschitz_certificate("conic"))
    evidence = certificate.proof["groups"][0][0]["evidence"]
    evidence |= {"relaxation": "OnSubsets", "settings": {"subsets": [[-1, 2]]}}
    assert "must consist of variables" in checked(certificate, tmp_path).reason
    certificate = copy.deepcopy(lipschitz_certificate("gates"))
    certificate.claim["groups"][0]["targets"] = [[0, 0]]
    assert "malformed" in checked(certificate, tmp_path).reason


def test_true_in_a_file_is_the_index_one_and_never_a_mask(tmp_path):
    # Class 1 trails class 0 by a constant, while class 2 overtakes it at x = 0.5.
    network = network_of([(np.array([[0.0], [0.0], [2.0]]), np.array([1.0, 0.0, 0.0]))])
    nnverify.certify(network, np.zeros((1, 1)), [0], eps=0.1, method="lipschitz").save_certificate(tmp_path / "c")
    margin = copy.deepcopy(nnverify.lipschitz(network, margin=(1, 0))._certificate)
    margin.claim["groups"][0]["targets"] = [[True, 0]]
    stored = Certificate.load(tmp_path / "c")
    forged = stored.proof | {"constants": {"claim": margin.claim, "proof": margin.proof}}
    replace(stored, claim=stored.claim | {"radii": np.array([9.0])}, proof=forged).save(tmp_path / "c")
    assert "too small" in nnverify.check(tmp_path / "c", network).reason


def test_unreadable_files(tmp_path):
    lipschitz_certificate("gates").save(tmp_path / "c")
    (tmp_path / "short").write_bytes((tmp_path / "c").read_bytes()[:-30])
    for name, document in {
        "newer": {"format": 2},
        "oversized": {"format": 1, "proof": {"array": ["<f8", 0, 10**6, 10**6]}},
    }.items():
        with zipfile.ZipFile(tmp_path / name, "w") as archive:
            archive.writestr("certificate.json", json.dumps(document))
            archive.writestr("arrays.bin", b"")
    for name, message in {
        "short": "cut short",
        "newer": "format 2",
        "oversized": "larger than the data",
        "absent": "No such",
    }.items():
        with pytest.raises(InputError, match=message):
            nnverify.check(tmp_path / name, NETWORK)


def test_checking_imports_no_solver():
    script = (
        "import pathlib, sys, nnverify\n"
        "assert all(nnverify.check(path, path.with_name('model.onnx')) for path in "
        "pathlib.Path(sys.argv[1]).glob('*.cert'))\n"
        "print(*sys.modules)"
    )
    modules = subprocess.run(
        [sys.executable, "-c", script, STORED], capture_output=True, text=True, check=True
    ).stdout.split()
    assert not [name for name in modules if name.startswith(("nnverify.solvers", "nnverify.search"))]
    assert not {"cvxpy", "torch", "scipy.optimize"} & set(modules)


@pytest.mark.parametrize("path", sorted(STORED.glob("*.cert")), ids=lambda path: path.stem)
def test_certificates_of_format_one_still_check(path):
    assert nnverify.check(path, STORED / "model.onnx").reason == ""


def test_a_run_folder_of_format_one_still_opens(tmp_path, monkeypatch):
    folder = shutil.copytree(STORED / "run", tmp_path / "run")
    monkeypatch.setattr("nnverify.analyses.robustness.certify_plan._Decision", None)  # nothing may be worked out again
    result = nnverify.certify(STORED / "model.onnx", STORED / "data.csv", eps=[0.1, 0.3], out=folder)
    assert (folder / "inputs.csv").read_text() == (STORED / "run/inputs.csv").read_text()
    result.save_certificate(tmp_path / "c")
    assert result.counterexamples and nnverify.check(tmp_path / "c", STORED / "model.onnx")
