"""No file proves a false claim, and none ends in a traceback."""

import copy
import zipfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import nnverify
from nnverify import Box, InputError, Network, pop
from nnverify.certificates.archive import read_archive
from nnverify.certificates.chance import chance_notices
from nnverify.certificates.saving import write_archive
from nnverify.prover.lipschitz import sweeping
from nnverify.prover.lipschitz.lipsdp_proofs import LipSdpProof, Way
from nnverify.prover.plans import lipschitz
from tests.conftest import ROOT
from tests.models import two_networks
from tests.oracles import exact_lipschitz, exact_maximum, network_of, random_weights, save_onnx
from tests.pop.problems import camel
from tests.properties import PEAK, write_property

BOX = (-np.ones(2), np.ones(2))
FORGED = ROOT / "tests" / "stored" / "forged"
MAGNITUDES = [0, -1, 1e-320, 1e9, 1e150, 1e308, -1e308, np.nan, np.inf, -np.inf]
STRANGERS = [
    None,
    -1,
    0,
    1,
    7,
    2**70,
    True,
    False,
    0.5,
    1e308,
    -1e308,
    [],
    {},
    "gates",
    "-1/1",
    "0/1",
    "1/0",
    "7/3",
    np.zeros(0),
    np.ones((2, 2)),
]


@dataclass
class Forgery:
    """The fields of a real certificate, and of the same with a claim that is just false."""

    network: Network
    true: dict
    false: dict


def fields_of(save, folder):
    save(folder / "c")
    return read_archive(folder / "c")[1]


def checked(fields, network, folder, **options):
    write_archive(folder / "c", fields)
    return nnverify.check(folder / "c", network, **options)


def lipschitz_forgery(folder, kind, **options):
    weights = random_weights([2, 4, 4, 1], 1)
    network = network_of(weights)
    true = fields_of(nnverify.lipschitz(network, **options).save, folder)
    assert true["proof"]["groups"][0][0]["evidence"]["kind"] == kind
    false = copy.deepcopy(true)
    constant = exact_lipschitz(weights, "inf", BOX if "region" in options else None)
    false["claim"]["groups"][0] |= {"upper": [0.999 * constant], "witnesses": []}
    return Forgery(network, true, false)


def property_forgery(folder):
    weights = random_weights([2, 8, 8, 1], 0)
    network, peak = network_of(weights), exact_maximum(weights, *BOX, [1.0])
    result = nnverify.verify(network, write_property(folder, *BOX, 1, f"(assert (>= Y_0 {peak + 1e-3}))"))
    true = fields_of(result.save, folder)
    assert true["proof"]["cases"][0]["groups"][0]["evidence"]["kind"] == "tree"
    text = write_property(folder, *BOX, 1, f"(assert (>= Y_0 {peak - 1e-3}))").read_text()
    return Forgery(network, true, true | {"claim": true["claim"] | {"property": text}})


def pair_cuts_forgery(folder):
    weights, box = random_weights([20, 16, 16, 1], 0), (np.full(20, -0.3), np.full(20, 0.3))
    peak = exact_maximum(weights, *box, [1.0])
    old, new = f"Y_0 {peak + 0.05}", f"Y_0 {peak - 1e-3}"
    return restated(
        folder, network_of(weights), write_property(folder, *box, 1, f"(assert (>= {old}))"), old, new, ["pairs"]
    )


def robustness_forgery(folder, method, timeout=None):
    """An input is certified at one radius, and claimed at the next, where an attack succeeds."""
    network, radii = network_of(random_weights([20, 24, 24, 3], 0)), np.geomspace(0.02, 0.6, 60)
    for point in np.random.default_rng(0).standard_normal((20, 1, 20)):
        label = network(point).argmax(axis=1)
        verdicts = nnverify.certify(network, point, label, eps=radii, jobs=1, timeout=timeout)._records[0].verdicts
        certified = [radius for radius, one in zip(radii, verdicts) if one.method == method]
        falsified = [radius for radius, one in zip(radii, verdicts) if one.verdict == "falsified"]
        if certified and falsified:
            true = fields_of(
                nnverify.certify(network, point, label, eps=certified[-1], timeout=timeout).save_certificate, folder
            )
            return Forgery(network, true, true | {"claim": true["claim"] | {"radii": np.array(falsified[:1])}})
    raise AssertionError(f"no input needs {method}")


def restated(folder, network, spec, old, new, kinds):
    """A proof of the property, and the same proof for the property with a few characters changed."""
    true = fields_of(nnverify.verify(network, spec).save, folder)
    assert set(kinds) <= {
        str(holder[key] if key == "kind" else key) for holder, key in places(true) if holder[key] is not None
    }
    return Forgery(network, true, true | {"claim": true["claim"] | {"property": spec.read_text().replace(old, new)}})


def tie_forgery(folder):
    spec = write_property(folder, [-1], [1], 1, "(assert (> Y_0 1))")
    return restated(folder, PEAK, spec, "(> Y", "(>= Y", ["tree", "tie"])


def pairs_forgery(folder):
    network = network_of([(abs(weight), bias) for weight, bias in random_weights([2, 4, 1], 0)])
    spec = two_networks(folder, *BOX, 1, "(> Y[0] Z[0])", link="<=")
    return restated(folder, network, spec, "(> Y", "(>= Y", ["pairing", "tie"])


def segment_forgery(folder):
    spec = write_property(folder, [-1], [1], 1, "(assert (= Y_0 0.3)) (assert (>= Y_0 0.3))")
    return restated(folder, PEAK, spec, "(>= Y", "(> Y", ["segment"])


def batch_forgery(folder):
    boxes = " ".join(f"(and (>= X_0 {k / 20}) (>= Y_0 1.01))" for k in range(20))
    return restated(
        folder, PEAK, write_property(folder, [-1], [1], 1, f"(assert (or {boxes}))"), "1.01", "1", ["batched"]
    )


def large_network_forgery(folder, kind, cost, value, **options):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(cost, lambda *arguments: value)
        patch.setattr(sweeping, "shor_each", lambda *arguments: None)
        patch.setattr(lipschitz, "branch", lambda attempt, deadline: None)
        patch.setattr(lipschitz, "_splits_inputs", lambda attempt, deadline: False)
        return lipschitz_forgery(folder, kind, **options)


def range_forgery(folder, count):
    weights = random_weights([2, 4, 4, 1], 1)
    network, peak = network_of(weights), exact_maximum(weights, *BOX, [1.0])
    true = fields_of(nnverify.bounds(network, [Box(*BOX)] * count, affine=True, tolerance=0.01).save, folder)
    false = copy.deepcopy(true)
    false["claim"]["upper"][-1, 0] = false["proof"]["limits"][-1, 0] = peak - 1e-3
    return Forgery(network, true, false)


def jacobian_forgery(folder):
    network = network_of(random_weights([2, 4, 4, 1], 1))
    found = nnverify.jacobian(network, Box(*BOX))
    true = fields_of(found.save, folder)
    return Forgery(network, true, true | {"claim": true["claim"] | {"upper": found.attained_upper - 1e-3}})


def frame_forgery(folder):
    problem = camel(100)
    true = fields_of(pop.solve(problem).save, folder)
    assert true["proof"]["kind"] == "framed"
    return Forgery(problem, true, true | {"claim": true["claim"] | {"bound": -1.0316}})


def tighter_ranges_forgery(folder):
    with pytest.MonkeyPatch.context() as patch:  # pair cuts and branching would decide these inputs too
        patch.setattr("nnverify.prover.plans.rows.affords_pair_cuts", lambda *_: False)
        patch.setattr("nnverify.prover.steps.bab.branch", lambda *_: None)
        return robustness_forgery(folder, "tighter ranges", timeout=60)


def lanczos_forgery(folder, forge, *arguments, **options):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("nnverify.solvers.costs.factorises", lambda size, has_pairs: False)
        patch.setattr(LipSdpProof, "cheapest", lambda *given: LipSdpProof(0, 0, Way.LANCZOS))
        forgery = forge(folder, *arguments, **options)
    assert chance_notices(forgery.true)
    return forgery


FORGERS = {
    "tested gates": lambda folder: lanczos_forgery(folder, lipschitz_forgery, "lanczos", method="shor"),
    "tested cuts": lambda folder: lanczos_forgery(folder, robustness_forgery, "range cuts"),
    "scaled": lambda folder: large_network_forgery(
        folder, "scaled", "nnverify.prover.lipschitz.lipsdp_proofs.LipSdpProof.fits", False
    ),
    "tied": lambda folder: large_network_forgery(
        folder, "tied", "nnverify.prover.plans.lipschitz._ties_gates", True, region=Box(*BOX)
    ),
    "bounds": lambda folder: range_forgery(folder, 1),
    "batched bounds": lambda folder: range_forgery(folder, 16),
    "jacobian": jacobian_forgery,
    "framed": frame_forgery,
    "tie": tie_forgery,
    "pairing": pairs_forgery,
    "segment": segment_forgery,
    "batch": batch_forgery,
    "gates": lambda folder: lipschitz_forgery(folder, "gates", method="shor"),
    "named": lambda folder: lipschitz_forgery(folder, "named", region=Box(*BOX), method="shor"),
    "tree": lambda folder: lipschitz_forgery(folder, "tree", region=Box(*BOX), timeout=30),
    "property": property_forgery,
    "cuts": lambda folder: robustness_forgery(folder, "range cuts"),
    "pairs": pair_cuts_forgery,
    "ranges": tighter_ranges_forgery,
}


@pytest.fixture(scope="module", params=FORGERS)
def forgery(request, tmp_path_factory):
    return FORGERS[request.param](tmp_path_factory.mktemp("forgery"))


def places(value):
    entries = value.items() if isinstance(value, dict) else enumerate(value) if isinstance(value, list) else ()
    for key, entry in entries:
        yield value, key
        yield from places(entry)


def mutated_array(value, random):
    one = value.copy()
    with np.errstate(all="ignore"):
        one.flat[random.integers(value.size)] = random.choice(MAGNITUDES if value.dtype.kind == "f" else [0, 1, 3, 100])
    shapes = [value[:-1], value[None], value[:, None], value.ravel(), value[::-1], np.concatenate([value, value])]
    types = [np.nan_to_num(value).clip(-99, 99).astype(kind) for kind in (bool, int, np.float32, float)]
    with np.errstate(all="ignore"):
        magnitudes = [one, one, value * random.choice(MAGNITUDES), np.full(value.shape, random.choice(MAGNITUDES))]
    options = [shapes, types, magnitudes, magnitudes][random.integers(4)]
    return options[random.integers(len(options))]


def mutated(value, random):
    if isinstance(value, np.ndarray) and value.size:
        return mutated_array(value, random)
    if isinstance(value, list) and value and random.random() < 0.5:
        return [value[:-1], value[1:], value[::-1], value + value][random.integers(4)]
    return copy.deepcopy(STRANGERS[random.integers(len(STRANGERS))])


def test_the_true_claim_passes_and_the_false_one_does_not(forgery, tmp_path):
    has_exact_check = not {"framed", "tied", "jacobian"} & {
        holder[key] for holder, key in places(forgery.true) if key == "kind"
    }
    assert checked(forgery.true, forgery.network, tmp_path, exact=has_exact_check).reason == ""
    assert not checked(forgery.false, forgery.network, tmp_path)


@settings(max_examples=100)
@given(seed=st.integers(0, 10**6))
def test_no_mutation_proves_a_false_claim(forgery, tmp_path, seed):
    random, fields = np.random.default_rng(seed), copy.deepcopy(forgery.false)
    for _ in range(random.integers(1, 4)):
        listed = list(places(fields["proof"]))
        arrays = [(holder, key) for holder, key in listed if isinstance(holder[key], np.ndarray)]
        pool = arrays if arrays and random.random() < 0.6 else listed
        holder, key = pool[random.integers(len(pool))]
        holder[key] = mutated(holder[key], random)
    assert not checked(fields, forgery.network, tmp_path)


@settings(max_examples=40)
@given(seed=st.integers(0, 10**6), member=st.sampled_from(["certificate.json", "arrays.bin", None]))
def test_damaged_bytes_are_refused_or_judged(forgery, tmp_path, seed, member):
    def damaged(data):
        data, random = bytearray(data), np.random.default_rng(seed)
        for place in random.integers(len(data), size=random.integers(1, 4)) if data else ():
            data[place] = random.choice(list(b'0919-.,[]{}"e\xff'))
        return bytes(data)

    write_archive(tmp_path / "c", forgery.true)
    if member is None:
        (tmp_path / "d").write_bytes(damaged((tmp_path / "c").read_bytes()))
    else:
        with zipfile.ZipFile(tmp_path / "c") as source, zipfile.ZipFile(tmp_path / "d", "w") as target:
            for name in source.namelist():
                target.writestr(name, damaged(source.read(name)) if name == member else source.read(name))
    try:
        result = nnverify.check(tmp_path / "d", forgery.network)
    except InputError as error:
        assert str(tmp_path / "d") in str(error)
    else:
        assert result.claims if result.accepted else result.reason


def test_an_unknown_field_is_rejected_wherever_it_stands(forgery, tmp_path):
    records = [place for place, (holder, key) in enumerate(places(forgery.true)) if isinstance(holder[key], dict)]
    for place in records[:12]:
        fields = copy.deepcopy(forgery.true)
        holder, key = list(places(fields))[place]
        holder[key]["more"] = 1
        assert "unknown field `more`" in checked(fields, forgery.network, tmp_path).reason


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("path", sorted(FORGED.glob("*.cert")), ids=lambda path: path.stem)
def test_known_forgeries(path: Path, exact):
    assert not nnverify.check(path, path.with_suffix(".onnx"), exact=exact)


def test_a_dropped_leaf(tmp_path):
    forgery = property_forgery(tmp_path)
    tree = forgery.true["proof"]["cases"][0]["groups"][0]["evidence"]
    tree |= {"leaves": tree["leaves"][1:], "slopes": {key: rows[1:] for key, rows in tree["slopes"].items()}}
    assert "has no proof" in checked(forgery.true, forgery.network, tmp_path).reason


def test_a_wider_region(tmp_path):
    network = network_of(random_weights([2, 4, 4, 1], 1))
    fields = fields_of(nnverify.lipschitz(network, region=Box.around([0, 0], 0.01)).save, tmp_path)
    fields["claim"]["region"] |= {"lower": np.full(2, -9.0), "upper": np.full(2, 9.0)}
    assert not checked(fields, network, tmp_path)


def test_a_changed_weight_even_with_a_matching_hash(tmp_path, cli):
    weights = random_weights([2, 4, 4, 1], 1)
    cli("lipschitz", save_onnx(tmp_path / "m.onnx", weights), "--certificate", tmp_path / "c")
    changed = save_onnx(tmp_path / "other.onnx", [*weights[:-1], (weights[-1][0] * 1.01, weights[-1][1])])
    assert "SHA-256" in cli("check", tmp_path / "c", "--model", changed, status=1).stdout
    write_archive(tmp_path / "c", read_archive(tmp_path / "c")[1] | {"model": nnverify.load(changed).sha256})
    assert "proves only" in cli("check", tmp_path / "c", "--model", changed, status=1).stdout


def test_indices_cannot_stand_for_something_else(tmp_path):
    forgery = FORGERS["named"](tmp_path)
    fields = copy.deepcopy(forgery.true)
    fields["proof"]["groups"][0][0]["evidence"]["evidence"]["relaxation"] = {"kind": "OnSubsets", "subsets": [[-1, 2]]}
    assert "Expected `int` >= 0" in checked(fields, forgery.network, tmp_path).reason
    for target, message in (([0, 0], "malformed"), ([False], "Expected `int`")):
        forgery.true["claim"]["groups"][0]["targets"] = [target]
        assert message in checked(forgery.true, forgery.network, tmp_path).reason


def test_a_witness_that_only_rounding_makes_one(tmp_path):
    """Three times the stored 0.1 rounds up to the threshold without reaching it."""
    network = network_of([([[0.1]], [0.0])])
    fields = fields_of(
        nnverify.verify(network, write_property(tmp_path, [0], [3], 1, "(assert (>= Y_0 0.3))")).save, tmp_path
    )
    spec = write_property(tmp_path, [0], [3], 1, "(assert (>= Y_0 0.30000000000000004))")
    assert nnverify.verify(network, spec).verdict == "unsat"
    fields["claim"]["property"], fields["proof"]["witness"] = spec.read_text(), np.array([3.0])
    assert "not proved" in checked(fields, network, tmp_path).reason
