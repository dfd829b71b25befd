"""A region means the same however its columns are ordered, named, scaled or saved."""

from dataclasses import replace

import numpy as np
import onnx
import pandas as pd
import pytest
from onnx import helper
from PIL import Image

import nnverify
from nnverify import Ball, Box, InputError
from nnverify.network.features import Feature
from tests.oracles import network_of, save_onnx

UNNAMED = network_of([(np.eye(2), np.zeros(2))])
NAMED = replace(UNNAMED, features=(Feature("age"), Feature("income")))
LOW, HIGH = {"income": 100.0, "age": 1.0}, {"age": 2.0, "income": 300.0}


def ends(result):
    return np.round([result.lower, result.upper], 4).tolist()


@pytest.mark.parametrize("kind", [dict, pd.Series, lambda row: pd.DataFrame([row])])
def test_the_ends_of_a_box_go_to_the_inputs_of_their_names(kind):
    found = nnverify.bounds(NAMED, Box(kind(LOW | {"id": 0}), kind(HIGH | {"id": 9})), jobs=1)
    assert ends(found) == [[1, 100], [2, 300]] and found.features == ("age", "income")
    assert "input 0 is 'age', input 1 is 'income'" in found.notices[0] and "no input for 'id'" in found.notices[1]
    found = nnverify.bounds(UNNAMED, Box(kind(LOW), kind(HIGH)), jobs=1)
    assert ends(found) == [[100, 1], [300, 2]] and "input 0 is 'income', input 1 is 'age'" in found.notices[0]


def test_many_regions_and_balls_are_matched_too():
    rows = pd.DataFrame([LOW, HIGH])
    assert ends(nnverify.bounds(NAMED, Box.around(rows, 0.5), jobs=1))[0] == [[0.5, 99.5], [1.5, 299.5]]
    balls = [Ball(pd.Series(LOW), 1), Ball(pd.Series(HIGH), 1)]
    assert ends(nnverify.bounds(NAMED, balls, jobs=1))[0] == [[0, 99], [1, 299]]
    assert ends(nnverify.bounds(UNNAMED, balls, jobs=1))[0] == [[99, 0], [299, 1]]


def test_a_column_that_a_pipeline_never_reads_may_be_left_out():
    model = replace(network_of([([[0.0, 1.0]], [0.0])]), features=(Feature("id", is_dropped=True), Feature("age")))
    assert ends(nnverify.bounds(model, Box({"age": 1}, {"age": 2}), jobs=1)) == [[1], [2]]


def test_a_table_of_pyarrow_has_names_too():
    table = pytest.importorskip("pyarrow").Table.from_pylist([LOW])
    assert ends(nnverify.bounds(NAMED, Box.around(table, 0.5), jobs=1))[0] == [0.5, 99.5]
    assert nnverify.certify(NAMED, table, [1], eps=1, jobs=1).verdicts() == ["certified"]


def test_the_weights_of_a_combination_go_to_the_classes_of_their_names():
    model, weights = replace(UNNAMED, classes=("no", "yes")), pd.Series({"yes": 1, "no": -1})
    assert ends(nnverify.bounds(model, Box([0, 5], [1, 7]), combinations=weights, jobs=1)) == [[4], [7]]


def test_a_class_is_not_taken_for_a_place():
    model, box = replace(network_of([([[1.0], [3.0]], [0.0, 0.0])]), classes=(1, 2)), Box([0], [1])
    assert ends(nnverify.bounds(model, box, output=1, jobs=1)) == [[0], [1]]
    assert nnverify.jacobian(model, box, output=2, jobs=1).upper == pytest.approx(3)
    found = nnverify.lipschitz(model, output=1, margin=(2, 1))
    assert [bound.upper for bound in found] == pytest.approx([1, 2]) and "the class 1 is output 0" in found.notices
    assert nnverify.local_lipschitz(model, [[0.0]], radius=1, output=2, jobs=1).upper == pytest.approx(3)
    with pytest.raises(InputError, match="it has the classes 1, 2"):
        nnverify.lipschitz(model, output=0)


def test_slopes_are_bounded_on_the_region_that_was_named():
    kink = replace(network_of([([[1.0, 0.0]], [-50.0]), ([[1.0]], [0.0])]), features=NAMED.features)
    box = Box(pd.Series(LOW), pd.Series(HIGH))
    assert nnverify.jacobian(kink, box, jobs=1).upper.max() < 1e-6 > nnverify.lipschitz(kink, region=box).upper
    assert nnverify.jacobian(UNNAMED, box, jobs=1).features == ("income", "age")
    for model, std, slope in ((NAMED, [10, 2], 0.5), (UNNAMED, {"age": 2, "income": 10}, 0.1)):
        assert nnverify.lipschitz(model, output=0, region=box, std=std).upper == pytest.approx(slope)


@pytest.mark.parametrize(
    "low, high, message",
    [
        (LOW, {"age": 2, "wage": 300}, "only one has 'income'"),
        ({"age": 1, "wage": 1}, [2, 2], "also 'income'"),
        ({"years": 1, "wage": 1}, [2, 2], "also 'age', 'income'"),
        (HIGH, LOW, "above its upper at 'age'"),
    ],
)
def test_names_that_do_not_fit_are_refused(low, high, message):
    with pytest.raises(InputError, match=message):
        nnverify.bounds(NAMED, Box(low, high))


@pytest.fixture
def bounds(tmp_path, monkeypatch, cli):
    """Run `bounds` on a model that gives back its two inputs. A value with a line break is the content of a file."""
    monkeypatch.chdir(tmp_path)
    save_onnx(tmp_path / "m.onnx", [(np.eye(2), np.zeros(2))])

    def run(model="m.onnx", refused=False, **flags):
        words = ["bounds", model, "--jobs", 1]
        for flag, value in flags.items():
            if "\n" in str(value):
                (tmp_path / f"{flag}.csv").write_text(value)
            words += [f"--{flag}", f"{flag}.csv" if "\n" in str(value) else value]
        if refused:
            return cli.refused(*words)
        found = cli.json(*words)
        return np.round([found["lower"], found["upper"]], 4).tolist()

    return run


@pytest.mark.parametrize(
    "text",
    [
        *(
            "0.5,1.5\n",
            "0.5\n1.5\n",
            "[0.5, 1.5]\n",
            "[[0.5 1.5]]\n",
            '"0.5","1.5"\n',
            "0,5;1,5\n",
            "lower\n0.5\n1.5\n",
        ),
        *("a,b\n0.5,1.5\n", ",a,b\n0,0.5,1.5\n", "label,y\n0.5,1.5\n", ",0\na,0.5\nb,1.5\n", "a;0,5\nb;1,5\n"),
    ],
)
def test_an_end_and_a_centre_may_be_saved_in_many_ways(bounds, text):
    assert bounds(lower=text, upper=9) == [[0.5, 1.5], [9, 9]]
    assert bounds(center=text, radius=0.5) == [[0, 1], [1, 2]]


def test_arrays_hold_one_box_or_many(bounds):
    np.save("flat.npy", [0.0, 1.0])
    np.savez("rows.npz", upper=[[2.0, 3.0], [4.0, 5.0]])
    assert bounds(lower="flat.npy", upper=9) == [[0, 1], [9, 9]]
    assert bounds(lower="flat.npy", upper="rows.npz") == [[[0, 1], [0, 1]], [[2, 3], [4, 5]]]


def test_the_columns_of_files_are_matched_and_never_dropped(bounds):
    assert bounds(lower="a,b\n0.5,0.6\n", upper="b,a\n20.5,1.5\n") == [[0.5, 0.6], [1.5, 20.5]]
    assert "3 columns" in bounds(lower="id,x,y\n7,0.5,10.5\n", upper="id,x,y\n7,1.5,20.5\n", refused=True)
    assert "(3,)" in bounds(lower="0.5,10.5,100\n", upper="1.5,20.5,200\n", refused=True)
    assert "only one has 'b'" in bounds(lower="a,b\n0,0\n", upper="a,c\n1,1\n", refused=True)
    ports = [helper.make_tensor_value_info(name, 1, [1, size]) for name, size in (("x", 1), ("y", 1), ("out", 2))]
    graph = helper.make_graph([helper.make_node("Concat", ["x", "y"], ["out"], axis=1)], "g", ports[:2], ports[2:])
    onnx.save(helper.make_model(graph, opset_imports=[helper.make_opsetid("", 17)], ir_version=8), "xy.onnx")
    assert bounds("xy.onnx", lower="y,id,x\n3,7,1\n", upper="id,x,y\n7,2,4\n") == [[1, 3], [2, 4]]
    assert bounds("xy.onnx", center="y,x\n3,1\n", radius=1) == [[0, 2], [2, 4]]


def test_a_row_that_counts_is_a_header_only_in_both_files(bounds):
    assert bounds(lower="0,1\n5,5\n", upper="20,20\n")[0] == [[0, 1], [5, 5]]
    assert bounds(lower="0,1\n5,5\n", upper="0,1\n20,20\n") == [[5, 5], [20, 20]]
    assert bounds(center="0,1\n5,5\n", radius=1) == [[4, 4], [6, 6]]


def test_a_box_is_scaled_as_a_centre_is(bounds, tmp_path):
    assert bounds(lower=0, upper=255, scale=255) == [[0, 0], [1, 1]]
    mean = save_onnx(tmp_path / "mean.onnx", [(np.ones((1, 64)) / 64, [0.0])])
    for name, grey in (("low.png", 51), ("high.png", 102)):
        Image.new("L", (8, 8), grey).save(name)
    assert bounds(mean, lower="low.png", upper="high.png") == [[0.2], [0.4]]
    assert bounds(mean, lower="0\n" * 64, upper="255\n" * 64) == [[0], [1]]
    assert bounds(mean, lower=0, upper=255) == [[0], [255]]
    assert "--scale" in bounds(mean, lower="low.png", upper=200, refused=True)


def test_files_of_labels_and_of_scales_as_people_save_them(tmp_path):
    (labels := tmp_path / "labels.csv").write_text("label,\ncat,\ndog,\n")
    pd.Series({"b": 0.0, "a": 1.0}).to_csv(scales := tmp_path / "scales.csv")
    table = pd.DataFrame({"a": [1.0, 0.0], "b": [0.0, 3.0]})
    found = nnverify.certify(UNNAMED, table, labels, classes="cat,dog", eps=2, eps_scale=scales, jobs=1)
    assert found.verdicts() == ["falsified", "certified"] and found.counterexamples[0][1] == 0
