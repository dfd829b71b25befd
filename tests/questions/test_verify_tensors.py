"""VNN-LIB 2.0, and properties about several inputs or a whole batch."""

import csv

import onnx
import pytest
from onnx.helper import make_node, make_tensor_value_info

import nnverify
from nnverify import InputError
from tests.oracles import graph_model
from tests.properties import write_property

DECLARATIONS = """(declare-input A Real [2, 3] "x") (declare-input B float32 [] "shift")
(declare-output Y Real [2,3] "y")"""


@pytest.fixture
def model(tmp_path):
    """relu(x - shift)"""
    graph = graph_model([make_node("Sub", ["x", "shift"], ["z"]), make_node("Relu", ["z"], ["y"])], {}, (2, 3))
    graph.graph.input.append(make_tensor_value_info("shift", onnx.TensorProto.FLOAT, (1,)))
    onnx.save(graph, tmp_path / "m.onnx")
    return tmp_path / "m.onnx"


def written(folder, formula, declarations=DECLARATIONS):
    """Entry k of A lies in [0, k], and B is 1."""
    box = "".join(f"(assert (<= 0 A[{k // 3}, {k % 3}] {k}))" for k in range(6))
    text = f"(vnnlib-version <2.0>)\n(declare-network n {declarations})\n{box}(assert (== B 1))\n{formula}"
    (folder / "p.vnnlib").write_text(text)
    return folder / "p.vnnlib"


@pytest.mark.parametrize(
    ("formula", "verdict"),
    [("(>= Y[1,0] 1.9)", "sat"), ("(>= Y[1,0] 2.1)", "unsat"), ("(>= Y[0,1] 0.1)", "unsat"), ("(!= Y[0,2] 0)", "sat")],
)
def test_tensors_and_several_inputs(model, tmp_path, formula, verdict):
    result = nnverify.verify(model, spec := written(tmp_path, f"(assert {formula})"))
    assert result.verdict == verdict
    assert any("B is declared as float32" in notice for notice in result.notices)
    result.save(tmp_path / "c")
    assert nnverify.check(tmp_path / "c", model, property=spec, exact=True).reason == ""


@pytest.mark.parametrize(
    ("formula", "declarations", "message"),
    [
        ("(assert (>= Y[0,3] 0))", DECLARATIONS, r"line 5: 'Y\[0,3\]' is neither"),
        ("(assert (>= Y[4] 0))", DECLARATIONS, "line 5: .* is neither"),
        ("", DECLARATIONS.replace("[2,3]", "[3,2]"), "line 3: Y does not fit"),
        ("", DECLARATIONS.replace('"x"', '"shift"'), "line 2: A does not fit"),
        ("", DECLARATIONS.replace("float32", "int8"), "line 2: only real"),
        ("", DECLARATIONS.replace("[2,3]", "[999999,999999]"), "line 3: .*limit"),
        ("", DECLARATIONS + '(declare-hidden H Real [6] "z")', "line 3: .*declare-hidden"),
        ("(declare-network other)", DECLARATIONS, "line 5: the network other needs a model"),
    ],
)
def test_faults_name_their_line(model, tmp_path, formula, declarations, message):
    with pytest.raises(InputError, match=message):
        nnverify.verify(model, written(tmp_path, formula, declarations))


def test_both_versions_get_the_same_verdict(shared):
    folder = shared / "vnnlib2"
    with (folder / "pairs.csv").open() as stream:
        for row in csv.DictReader(stream):
            if row["vnnlib1"] != "prop_6.v1.vnnlib":  # it takes too long for a test
                old, new = (nnverify.verify(folder / row["onnx"], folder / row[key]) for key in ("vnnlib1", "vnnlib2"))
                assert old.verdict == new.verdict in ("sat", "unsat")


def test_a_property_may_name_one_row_of_a_fixed_batch_or_all(tmp_path):
    onnx.save(graph_model([make_node("Relu", ["x"], ["y"])], {}, (2, 2)), model := tmp_path / "m.onnx")
    for count, verdict in ((2, "unsat"), (4, "sat")):
        spec = write_property(tmp_path, [0] * count, range(count), count, f"(assert (>= Y_{count - 1} 2))")
        result = nnverify.verify(model, spec)
        result.save(tmp_path / "c")
        assert result.verdict == verdict and nnverify.check(tmp_path / "c", model).accepted
