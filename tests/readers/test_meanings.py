"""Data is read as its owner means it, or the reading is named, or it is refused."""

import io
import json

import numpy as np
import onnx
import pandas as pd
import pytest
import torch
from onnx import helper, numpy_helper
from PIL import Image
from torch import nn

import nnverify
from nnverify import InputError
from nnverify.certificates.archive import read_archive
from nnverify.certificates.saving import write_archive
from tests.oracles import graph_model, save_onnx

CERTIFIED, FALSIFIED, MISCLASSIFIED = "certified", "falsified", "misclassified"
PEOPLE = pd.DataFrame({"age": [30.0, 40.0], "income": [50500.0, 49500.0], "label": [1, 0]})


def linear(weight, bias=0.0):
    module = nn.Linear(len(weight[0]), len(weight)).double()
    module.weight.data[:], module.bias.data[:] = torch.tensor(weight), torch.tensor(bias)
    return module


BY_INCOME = linear([[0.0, 1e-3]], -50.0)


def verdicts(*arguments, **options):
    return nnverify.certify(*arguments, **{"eps": 0.01, "jobs": 1} | options).verdicts()


def written(folder, text, name="t.csv"):
    (folder / name).write_text(text)
    return folder / name


@pytest.mark.parametrize("kind", [dict, pd.Series, lambda values: pd.DataFrame([values])])
def test_values_with_names_go_by_name(kind):
    assert verdicts(BY_INCOME, PEOPLE, eps=1, eps_scale=kind({"income": 1000, "age": 2})) == [FALSIFIED] * 2
    assert verdicts(BY_INCOME, PEOPLE, eps=1, eps_scale=kind({"income": 2, "age": 1000})) == [CERTIFIED] * 2
    shifted = verdicts(BY_INCOME, PEOPLE, mean=kind({"label": 7, "income": 1000, "age": 0}))
    assert shifted == [MISCLASSIFIED, CERTIFIED]
    ends = kind({"income": 50100, "age": 0}), kind({"income": 60000, "age": 99})
    assert verdicts(BY_INCOME, PEOPLE[:1], eps=1000, clip=ends) == [CERTIFIED]


def test_a_clip_range_by_name_may_leave_features_out():
    assert verdicts(BY_INCOME, PEOPLE[:1], eps=1000, clip={"income": (50100, 60000)}) == [CERTIFIED]
    assert verdicts(BY_INCOME, PEOPLE[:1], eps=1000, clip={"age": (0, 99)}) == [FALSIFIED]


@pytest.mark.parametrize(
    "data, scales, message",
    [
        ((PEOPLE,), {"age": 1}, "no value for 'income'"),
        ((PEOPLE,), pd.Series({"age": 1, "wage": 1}), "names 'wage'"),
        ((PEOPLE.to_numpy()[:, :2], [1, 0]), {"age": 1, "income": 1}, "have no names"),
    ],
)
def test_names_that_do_not_fit_are_refused(data, scales, message):
    with pytest.raises(InputError, match=message):
        verdicts(BY_INCOME, *data, eps_scale=scales)


def test_columns_go_to_the_inputs_of_their_names(tmp_path):
    ports = [helper.make_tensor_value_info(name, onnx.TensorProto.DOUBLE, [None, 1]) for name in ("income", "age", "y")]
    nodes = [helper.make_node("Sub", ["income", "level"], ["d"]), helper.make_node("Add", ["d", "age"], ["y"])]
    graph = helper.make_graph(nodes, "g", ports[:2], ports[2:], [numpy_helper.from_array(np.array(5e4), "level")])
    onnx.save(helper.make_model(graph, opset_imports=[helper.make_opsetid("", 17)], ir_version=8), tmp_path / "m.onnx")
    for scales, verdict in (([1000, 0], FALSIFIED), ([0, 1], CERTIFIED), ({"income": 1000, "age": 0}, FALSIFIED)):
        result = nnverify.certify(tmp_path / "m.onnx", PEOPLE, eps=1, eps_scale=scales, jobs=1)
        assert result.verdicts() == [verdict] * 2 and any("by name" in notice for notice in result.notices)
    with pytest.raises(InputError, match="also 'income'"):
        verdicts(tmp_path / "m.onnx", PEOPLE.rename(columns={"income": "wage"}))


def test_labels_always_go_through_the_classes():
    same, points = linear(np.eye(3).tolist()), 5.5 * np.eye(3)
    assert verdicts(same, points[1:], [1, 2], classes="1,2,3") == [MISCLASSIFIED] * 2
    assert verdicts(same, points, [2, 0, 1], classes="2,0,1") == [CERTIFIED] * 3
    assert verdicts(same, points, np.eye(3), classes="2,0,1") == [CERTIFIED] * 3
    with pytest.raises(InputError, match="label 0 is not one of"):
        verdicts(same, points, [0, 1, 2], classes="1,2,3")


@pytest.mark.parametrize("labels, message", [([-1, -1, -1], "without labels"), ([-1, 0, 1], "label -1 is not")])
def test_minus_one_is_no_class_beside_zero_or_alone(labels, message):
    with pytest.raises(InputError, match=message):
        verdicts(BY_INCOME, np.zeros((3, 2)), labels)


@pytest.mark.parametrize(
    "text, rows",
    [
        ("y,0.9,0.1\nn,0.9,0.1\ny,0.2,0.8\n", 3),
        ("y,0.9,0.1\nn,0.9,0.1\nn,0.2,0.8\n", 3),
        ("cat,1,2\ndog,3,4\ndog,5,7\n", 3),
        ("y,a,b\n0,0.9,0.1\n1,0.2,0.8\n", 2),
        ("label,Na,Mg\n0,0.9,0.1\n1,0.2,0.8\n", 2),
        ("label,0,1\nn,0.9,0.1\ny,0.2,0.8\n", 2),
        ("species,0,1\ncat,0.9,0.1\ndog,0.2,0.8\n", 2),
        ("0,True,0.1\n1,False,0.8\n", 2),
        ("label,a,b\nTrue,TRUE,0.1\nFalse,false,0.8\n", 2),
    ],
)
def test_no_row_of_a_table_is_lost(tmp_path, text, rows):
    assert len(verdicts(linear([[1.0, 0.0]]), written(tmp_path, text))) == rows


def test_truth_values_are_one_and_zero(tmp_path):
    table = written(tmp_path, "a,b,label\nTrue,False,1\nFalse,True,0\n")
    assert verdicts(linear([[1.0, -1.0]]), table, eps=0.49) == [CERTIFIED] * 2
    assert verdicts(linear([[1.0, -1.0]]), table, eps=0.51) == [FALSIFIED] * 2


@pytest.mark.parametrize("first", ["0,NA,NA", "NA,NA,NA", "0,?,null", "0,gap,gap"])
def test_a_first_row_with_gaps_is_an_error(tmp_path, first):
    with pytest.raises(InputError, match=r"line 1\), column \d: '(NA|\?|gap)' is not a number"):
        verdicts(linear([[1.0, 0.0]]), written(tmp_path, f"{first}\n0,0.9,0.1\n1,0.2,0.8\n1,0.3,0.8\n"))


def test_a_coordinate_is_not_taken_for_the_target(tmp_path):
    table, total = written(tmp_path, "x,y,z,price\n1.5,2,3,6.5\n"), linear([[1.0, 1.0, 1.0]])
    with pytest.raises(InputError, match="label_column"):
        verdicts(total, table, tolerance=0.1)
    assert verdicts(total, table, tolerance=0.1, label_column="price") == [CERTIFIED]
    assert verdicts(total, written(tmp_path, "a,b,c,y\n1.5,2,3,6.5\n"), tolerance=0.1) == [CERTIFIED]


@pytest.mark.parametrize("text", ["0,485\n", "1,5\n2\n", '\n"0,5"\n"0,25"\n', "0,5\t0,25\n"])
def test_decimal_commas_are_not_read_as_more_numbers(tmp_path, text):
    with pytest.raises(InputError, match=r"line \d: its commas may mark decimals"):
        verdicts(BY_INCOME, PEOPLE, mean=written(tmp_path, text, "mean.txt"))


def test_a_multi_label_model_is_certified_label_by_label(tmp_path):
    module = nn.Sequential(linear(np.eye(3).tolist()), nn.Sigmoid())
    points, labels = np.array([[3, -0.05, -2], [3, 1, -2], [3, 1, 2], [-1, -1, -1]]), np.tri(4, 3)
    labels[2:] = [[1, 1, 0], [0, 0, 0]]
    result = nnverify.certify(module, points, labels, eps=0.2, jobs=1, out=tmp_path / "run")
    assert result.verdicts() == [FALSIFIED, CERTIFIED, MISCLASSIFIED, CERTIFIED]
    assert verdicts(module, points[:1], labels[:1], eps=0.2) == [FALSIFIED]
    assert any("largest output" in notice for notice in nnverify.certify(module, points[:1], [0], eps=0.2).notices)
    result.save_certificate(tmp_path / "c")
    checked = nnverify.check(tmp_path / "c", module, data=points, labels=labels, exact=True)
    assert checked.accepted and checked.claims[0].startswith("2 stored inputs keep the sign of every score")
    assert not nnverify.check(tmp_path / "c", module, data=points, labels=1 - labels).accepted
    fields = read_archive(tmp_path / "c")[1]
    fields["claim"]["targets"] = 1 - fields["claim"]["targets"]
    write_archive(tmp_path / "c", fields)
    assert not nnverify.check(tmp_path / "c", module).accepted


def test_the_order_of_flat_channels_is_named_and_can_be_changed(tmp_path, cli):
    nodes = [helper.make_node("GlobalAveragePool", ["x"], ["p"]), helper.make_node("Flatten", ["p"], ["y"])]
    onnx.save(graph_model(nodes, {}, [1, 3, 6, 6]), model := tmp_path / "m.onnx")
    images = np.broadcast_to(40 + 180 * np.eye(3)[:, None, None], (3, 6, 6, 3))
    np.savetxt(table := tmp_path / "t.csv", np.column_stack([range(3), images.reshape(3, -1)]), "%d", ",")
    assert "far more accurate with --channels last" in cli.refused("certify", model, "--data", table, "--eps", 0.01)
    assert "--channels last" in cli.refused("certify", model, "--data", table, "--eps", 0.01, "--rows", "0:1")
    notes = cli("certify", model, "--data", table, "--eps", 0.01, "--channels", "first").stderr
    assert "one channel after another" in notes and "far more accurate with --channels last" in notes
    options = "--data", table, "--channels", "last"
    document = cli.json("certify", model, *options, "--eps", 0.01, "--certificate", tmp_path / "c")
    assert document["summary"][0]["certified"] == 3 and "far more" not in str(document["notices"])
    cli("check", tmp_path / "c", "--model", model, *options)
    cli("check", tmp_path / "c", "--model", model, "--data", table, status=1)


def png(pixels):
    Image.fromarray(np.uint8(pixels)).save(content := io.BytesIO(), "PNG")
    return content.getvalue()


def class_folders(folder, names):
    """The image of the k-th name has only its k-th pixel on. Returns the model that reads this."""
    for k, name in enumerate(names):
        (folder / name).mkdir(parents=True)
        (folder / name / "a.png").write_bytes(png(255 * np.eye(16)[k].reshape(4, 4)))
    return nn.Sequential(nn.Flatten(), linear(np.eye(len(names), 16).tolist()))


@pytest.mark.parametrize("names, order", [(sorted(map(str, range(12))), "text"), (map(str, range(1, 13)), "number")])
def test_the_other_order_of_numbered_folders_is_an_error(tmp_path, names, order):
    module = class_folders(tmp_path, list(names))
    with pytest.raises(InputError, match=f'far more accurate with classes="{order}-order"'):
        verdicts(module, tmp_path)
    assert verdicts(module, tmp_path, classes=f"{order}-order") == [CERTIFIED] * 12


def test_names_in_another_order_than_the_outputs_are_an_error():
    numbers, model = np.arange(30) % 3, linear(np.eye(3).tolist())
    points, labels = np.eye(3)[numbers], np.array(["dog", "ant", "cat"])[numbers]
    with pytest.raises(InputError, match='"dog,ant,cat": 100% against 0%'):
        verdicts(model, points, labels)
    assert verdicts(model, points, labels, classes="dog,ant,cat") == [CERTIFIED] * 30
    assert set(verdicts(model, points, labels, classes="ant,cat,dog")) == {"misclassified"}
    # A model that only guesses has a best order too, but it means nothing.
    assert len(verdicts(model, points, np.random.default_rng(0).permutation(labels))) == 30


def test_a_single_image_keeps_its_own_prediction_whatever_the_classes(tmp_path):
    module = class_folders(tmp_path, ["a", "b", "c"])
    assert verdicts(module, tmp_path / "b/a.png", classes="2,0,1") == [CERTIFIED]


@pytest.mark.parametrize("names", [["__background__", "cat", "dog"], ["bus", "train"]])
def test_any_name_may_be_a_class(tmp_path, names):
    assert set(verdicts(class_folders(tmp_path, names), tmp_path)) == {CERTIFIED}


@pytest.mark.parametrize("splits, chosen", [(["train", "test"], "test"), (["Training", "val", "more"], "val")])
def test_splits_are_not_classes(tmp_path, splits, chosen):
    module, *_ = [class_folders(tmp_path / split, ["cat", "dog"]) for split in splits]
    with pytest.raises(InputError, match=f"such as .*{chosen}$"):
        verdicts(module, tmp_path)


def test_images_in_parquet(tmp_path):
    pyarrow, parquet = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")
    images = [{"bytes": png([pixels]), "path": None} for pixels in ([0, 200], [200, 0], [200, 0])]
    listed = {"info": {"features": {"label": {"names": ["left", "right"], "_type": "ClassLabel"}}}}
    columns = {"id": ["a", "b", "c"], "image": images, "label": [1, 0, 1]}
    parquet.write_table(pyarrow.table(columns, metadata={"huggingface": json.dumps(listed)}), tmp_path / "t.parquet")
    model, seen = save_onnx(tmp_path / "m.onnx", [(np.eye(2), np.zeros(2))]), {}
    assert verdicts(model, tmp_path / "t.parquet", on_read=seen.update) == [CERTIFIED, CERTIFIED, MISCLASSIFIED]
    assert seen["classes"] == "left: 1, right: 2"
    assert verdicts(model, tmp_path / "t.parquet", rows=slice(2, 3)) == [MISCLASSIFIED]


def test_hdf5_with_a_user_block_is_read_and_an_oversized_one_is_not(tmp_path, monkeypatch):
    h5py = pytest.importorskip("h5py")
    with h5py.File(tmp_path / "u.h5", "w", userblock_size=1024) as file:
        file["x"], file["y"] = PEOPLE.to_numpy()[:, :2], [1, 0]
    assert verdicts(BY_INCOME, tmp_path / "u.h5") == [CERTIFIED] * 2
    with h5py.File(tmp_path / "huge.h5", "w") as file:
        file.create_dataset("x", (10**9, 2), "f4", chunks=(1000, 2))
        file.create_dataset("y", (10**9,), "i1", chunks=(1000,))
    monkeypatch.setattr(h5py.Dataset, "__getitem__", lambda *_: pytest.fail("it was read"))
    with pytest.raises(InputError, match="past the limit"):
        verdicts(BY_INCOME, tmp_path / "huge.h5")
