"""`check` loads nothing below the line of trust, and the docs list what it does load."""

import json
import re
import subprocess
import sys

import numpy as np
import pytest

import nnverify
from nnverify import kinds
from tests.analyses.test_final_operators import model_ending_in
from tests.analyses.test_two_runs import two_networks
from tests.analyses.test_verify import write_property
from tests.conftest import ROOT
from tests.oracles import exact_maximum, random_weights, save_onnx

SCRIPT = """
import json, sys, nnverify
assert nnverify.check(**json.loads(sys.argv[1])).accepted
print(json.dumps([module.__file__ for name, module in sys.modules.items() if name.startswith("nnverify.")]))
"""
COMMON = ["every claim", "arithmetic", "ranges, linear bounds and trees"]
LIPSCHITZ, NAMED = "`lipschitz`, and the global margins of `certify`", "a named relaxation, and `pop`"
MORE = "more of `lipschitz`: witnesses, searches and large networks"
OTHER_QUESTIONS = "a regression; `lipschitz --data`"
KINDS = {"`verify`": 1, "`lipschitz`": 2, "`certify`, with global margins": 0, "`pop`": 5}  # by their places in `cases`


def documented():
    section = (ROOT / "docs/guarantees.md").read_text().split("## The trusted code")[1].split("\n## ")[0]
    rows = re.findall(r"^\| (.+) \| (`.+`) \|$", section, re.M)
    return {need: re.findall("`(.+?)`", modules) for need, modules in rows}


def loaded(**arguments):
    done = subprocess.run([sys.executable, "-c", SCRIPT, json.dumps(arguments, default=str)], capture_output=True)
    assert done.returncode == 0, done.stderr.decode()
    files = (file for file in json.loads(done.stdout) if not file.endswith("__init__.py"))
    return {file.split("nnverify/")[-1].removesuffix(".py") for file in files}


def covers(entry, module):
    return module == entry or (entry.endswith("/") and module.startswith(entry))


def code_lines(modules):
    files = [ROOT / "nnverify" / f"{module}.py" for module in modules]
    return sum(1 for file in files for line in file.read_text().splitlines() if line.strip())


@pytest.fixture(scope="module")
def cases(tmp_path_factory):
    """The rows of the table that each certificate needs, and the modules that its check loads."""
    folder, old, new = tmp_path_factory.mktemp("c"), ROOT / "tests/stored/format-1", ROOT / "tests/stored/format-2"
    final = model_ending_in(folder, "Softmax")
    spec = write_property(tmp_path_factory.mktemp("p"), [-1], [1], 3, "(assert (>= Y_0 0.9))")
    nnverify.verify(final, spec).save(folder / "final.cert")
    nnverify.lipschitz(final, after_final=True, method="product").save(folder / "chain.cert")
    weights = random_weights([2, 6, 1], 0)
    smooth = save_onnx(folder / "smooth.onnx", weights, activation="Tanh")
    nnverify.lipschitz(smooth, region=nnverify.Box([-1, -1], [1, 1])).save(folder / "smooth.cert")
    twice = save_onnx(folder / "twice.onnx", [(abs(weight), bias) for weight, bias in weights])
    nnverify.verify(twice, two_networks(folder, [0, 0], [1, 1], 1, "(> Y[0] Z[0])", link="<=")).save(folder / "two")
    many = " ".join(f"(and (>= X_0 {k / 20}) (>= Y_0 99))" for k in range(20))
    nnverify.verify(twice, write_property(folder, [0, 0], [1, 1], 1, f"(assert (or {many}))")).save(folder / "many")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("nnverify.analyses.robustness.bounding._takes_forms", lambda size, domain: True)
        peak = exact_maximum(weights, -np.ones(2), np.ones(2), [1.0])
        spec_of_peak = write_property(folder, [-1, -1], [1, 1], 1, f"(assert (>= Y_0 {peak + 1e-3}))")
        nnverify.verify(large := save_onnx(folder / "large.onnx", weights), spec_of_peak).save(folder / "large")
    pair = save_onnx(folder / "pair.onnx", [(np.eye(2), np.ones(2))])
    nnverify.certify(pair, np.zeros((1, 2)), [[1, 1]], eps=0.1).save_certificate(folder / "sets")
    contest = ROOT / "tests/stored/format-3/certify-contest.cert"
    pairs = ROOT / "tests/stored/format-4/verify-pair-cuts.cert"
    moments, boxes = (ROOT / f"tests/stored/format-5/verify-{name}.cert" for name in ("moments", "halved-boxes"))
    products = ["products and steps"]
    options = ["`--data`, `--property`, `--exact`", "a final operator"]
    listed = [
        (["`certify`", "range cuts", LIPSCHITZ], new / "certify.cert", {}),
        (["`verify`", "range cuts"], new / "verify-unsat.cert", {}),
        ([LIPSCHITZ, MORE], new / "lipschitz-gates.cert", {}),
        ([LIPSCHITZ, MORE, "smooth activations"], folder / "smooth.cert", {"model": smooth}),
        ([LIPSCHITZ, MORE, NAMED], new / "lipschitz-hr2.cert", {}),
        ([NAMED], new / "pop.cert", {"model": new / "problem.txt"}),
        (["`certify`", LIPSCHITZ, "format 1"], old / "certify.cert", {"model": old / "model.onnx"}),
        ([LIPSCHITZ, MORE, *options], folder / "chain.cert", {"model": final, "exact": True}),
        (["`verify`", "a witness of `verify`"], new / "verify-sat.cert", {}),
        (["`verify`", "ties", "two runs of a network"], folder / "two", {"model": twice}),
        (["`verify`", "many input boxes"], folder / "many", {"model": twice}),
        (["`certify`", "range cuts", LIPSCHITZ, OTHER_QUESTIONS], new / "certify-tolerance.cert", {}),
        ([LIPSCHITZ, MORE, NAMED, "range cuts", OTHER_QUESTIONS], new / "lipschitz-local.cert", {}),
        (["`certify`", LIPSCHITZ, "a multi-label model"], folder / "sets", {"model": pair}),
        (["`certify`", "range cuts", "large networks"], contest, {"model": contest.with_suffix(".onnx")}),
        (["`verify`", "range cuts", "pair cuts"], pairs, {"model": pairs.with_suffix(".onnx")}),
        (["`bounds`"], pairs.with_name("bounds.cert"), {"model": pairs.with_name("bounds.onnx")}),
        (["`bounds`", "`jacobian`"], pairs.with_name("jacobian.cert"), {"model": pairs.with_name("jacobian.onnx")}),
        (["`verify`", *products, NAMED], moments, {"model": moments.with_suffix(".onnx")}),
        (["`verify`", *products, "many input boxes", "large networks"], boxes, {"model": boxes.with_suffix(".onnx")}),
        (["`verify`", "large networks"], folder / "large", {"model": large}),
        (["`verify`", "a witness of `verify`", *options], folder / "final.cert", {"model": final, "property": spec}),
    ]
    return [(rows, loaded(**{"certificate": path, "model": new / "model.onnx", **more})) for rows, path, more in listed]


def test_the_table_holds_exactly_what_is_loaded(cases):
    table = documented()
    for rows, modules in cases:
        allowed = [entry for row in COMMON + rows for entry in table[row]]
        if "`--data`, `--property`, `--exact`" in rows:  # the exact steps stand in for those of every proof
            allowed += [
                entry for entries in table.values() for entry in entries if entry.startswith(("proof/", "arithmetic/"))
            ]
        assert [module for module in modules if not any(covers(entry, module) for entry in allowed)] == []
    everything = set().union(*(modules for _, modules in cases))
    everything |= {home.replace(".", "/") for home in kinds._PARTS}
    classes = (place for members in kinds.FAMILIES.values() for place in members.values())
    everything |= {"certificates/" + place.rpartition(".")[0].replace(".", "/") for place in classes}
    entries = {entry for entries in table.values() for entry in entries}
    assert [entry for entry in entries if not any(covers(entry, module) for module in everything)] == []


def counted(modules):
    """Without the readers, and with them."""
    return code_lines(module for module in modules if not module.startswith("readers/")), code_lines(modules)


def test_no_kind_of_certificate_loads_more_lines_than_the_docs_say(cases):
    page = (ROOT / "docs/guarantees.md").read_text()
    rows = re.findall(r"^\| (.+) \| ([\d,]+) \| ([\d,]+) \|$", page, re.M)
    stated = {kind: [int(count.replace(",", "")) for count in counts] for kind, *counts in rows}
    measured = {kind: counted(cases[place][1]) for kind, place in KINDS.items()}
    measured["any other"] = np.max([counted(modules) for _, modules in cases], axis=0).tolist()
    assert stated.keys() == measured.keys()
    for kind, counts in measured.items():
        assert all(0.9 * most < own <= most for own, most in zip(counts, stated[kind])), measured
