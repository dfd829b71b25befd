import gzip
import pickle

import numpy as np
import onnx
import pytest
from onnx.helper import make_node

import nnverify
from nnverify import InputError
from nnverify.readers import files
from nnverify.readers.models.from_onnx import onnx_operators
from tests.oracles import graph_model, network_of, random_weights, save_onnx

WEIGHTS, POINTS = random_weights([3, 3, 2], 0), np.random.default_rng(0).standard_normal((4, 3))


def loaded(folder, nodes, constants=None, shape=(1, 3), **options):
    onnx.save(graph_model(nodes, constants or {}, shape, **options), folder / "m.onnx")
    return nnverify.load(folder / "m.onnx")


def test_every_shared_model_loads(shared):
    paths = [
        *(shared / "exporters").iterdir(),
        *(path for path in (shared / "vnncomp").rglob("*.onnx") if "ACAS" not in path.name or "1_1" in path.name),
    ]
    for network in map(nnverify.load, paths):
        point = np.random.default_rng(5).random((1, network.input_size)).astype(np.float32).astype(float)
        np.testing.assert_allclose(
            network(point), network.real_outputs(point), rtol=1e-3, atol=1e-3, err_msg=network.name
        )


def test_nnet_equals_its_onnx_twin_within_its_ranges(shared):
    raw, twin = (nnverify.load(shared / "exporters" / f"nnet_TestNetwork2.{kind}") for kind in ("nnet", "onnx"))
    lines = [
        line
        for line in (shared / "exporters/nnet_TestNetwork2.nnet").read_text().splitlines()
        if not line.startswith("//")
    ]
    low, high = (np.array(line.strip(", ").split(","), dtype=float) for line in lines[3:5])
    points = low + (high - low) * np.random.default_rng(0).uniform(-0.2, 1.2, (20, 5))
    np.testing.assert_allclose(raw(points), twin(np.clip(points, low, high)), rtol=1e-3, atol=1e-2)


def test_a_fixed_batch_is_read_as_one_row(tmp_path):
    nodes = [make_node("Reshape", ["x", "s"], ["a"]), make_node("MatMul", ["a", "w"], ["y"])]
    network = loaded(tmp_path, nodes, {"s": np.array([4, -1]), "w": WEIGHTS[0][0]}, (4, 3, 1))
    assert network.input_shape == (3, 1)
    np.testing.assert_allclose(network(POINTS), POINTS @ WEIGHTS[0][0], atol=1e-6)


@pytest.mark.parametrize(
    "mixing", [make_node("ReduceMean", ["x"], ["m"], axes=[0]), make_node("ReduceMax", ["x"], ["m"], axes=[0])]
)
def test_rows_that_mix_are_no_batch(tmp_path, mixing):
    nodes = [
        mixing,
        make_node("Sub", ["m", "far"], ["a"]),
        make_node("Relu", ["a"], ["rare"]),
        make_node("Add", ["x", "rare"], ["y"]),
    ]
    assert loaded(tmp_path, nodes, {"far": 1e4}, (4, 3)).input_shape == (4, 3)


def test_gzip_and_external_weights(tmp_path):
    path = save_onnx(tmp_path / "m.onnx", WEIGHTS)
    (tmp_path / "m.onnx.gz").write_bytes(gzip.compress(path.read_bytes()))
    (tmp_path / "apart").mkdir()
    onnx.save(
        onnx.load(path), tmp_path / "apart/m.onnx", save_as_external_data=True, location="w.bin", size_threshold=0
    )
    for name in ("m.onnx.gz", "apart/m.onnx"):
        assert np.array_equal(nnverify.load(tmp_path / name)(POINTS), network_of(WEIGHTS)(POINTS))
    (tmp_path / "apart/w.bin").rename(tmp_path / "w.bin")
    with pytest.raises(InputError, match=r"'w\.bin' is missing"):
        nnverify.load(tmp_path / "apart/m.onnx")
    (tmp_path / "apart/w.bin").symlink_to(tmp_path / "w.bin")
    with pytest.raises(InputError, match="outside the model's folder"):
        nnverify.load(tmp_path / "apart/m.onnx")


def test_a_final_softmax_is_set_aside(tmp_path):
    network = loaded(tmp_path, [make_node("Neg", ["x"], ["a"]), make_node("Softmax", ["a"], ["y"])])
    assert "Softmax" in network.notices[0] and np.array_equal(network.scores(POINTS), -POINTS)


def test_every_unsupported_node_is_listed(tmp_path):
    nodes = [
        make_node("Acosh", ["x"], ["a"], name="squash"),
        make_node("Mod", ["x", "x"], ["b"], name="square"),
        make_node("Relu", ["a"], ["c"], name="odd", slope=2),
        make_node("Relu", ["b"], ["d"], name="foreign", domain="org.example"),
        make_node("ArgMax", ["x"], ["e"]),
        make_node("Neg", ["e"], ["f"], name="late"),
        make_node("Sum", ["c", "d", "f"], ["y"], name="fine"),
    ]
    with pytest.raises(InputError) as caught:
        loaded(tmp_path, nodes)
    assert all(
        word in str(caught.value)
        for word in ("m.onnx", "'squash' (Acosh)", "'square'", "'slope'", "org.example", "'late'")
    )
    assert "fine" not in str(caught.value)


@pytest.mark.parametrize(
    ("nodes", "constants", "shape", "message"),
    [
        ([make_node("Add", ["x", "b"], ["y"]), make_node("Relu", ["y"], ["b"])], {}, (1, 3), "cycle"),
        ([make_node("Add", ["x", "b"], ["y"])], {}, (1, 3), "nothing defines"),
        ([make_node("Mul", ["x", "w"], ["y"], name="scale")], {"w": [1, np.nan, 1.0]}, (1, 3), "'scale'.*NaN"),
        ([make_node("Add", ["x", "w"], ["y"])], {"w": [1, np.inf, 1.0]}, (1, 3), "infinite"),
        ([make_node("Div", ["x", "w"], ["y"])], {"w": 0.0}, (1, 3), "divides by zero"),
        ([make_node("MatMul", ["x", "w"], ["y"])], {"w": np.ones((4, 2))}, (1, 3), "cannot multiply"),
        ([make_node("Loop", ["x"], ["y"])], {}, (1, 3), "control flow"),
        ([make_node("Relu", ["x"], ["y"])], {}, ("n", 3, "h", "w"), "`input_shape`"),
        ([make_node("Relu", ["x"], ["y"])], {}, (1, 10**6, 10**6), "past the limit"),
        ([make_node("Expand", ["x", "s"], ["y"])], {"s": np.array([10**6, 10**6, 3])}, (1, 3), "past the limit"),
    ],
)
def test_refusals(tmp_path, nodes, constants, shape, message):
    with pytest.raises(InputError, match=message):
        loaded(tmp_path, nodes, constants, shape)


def test_several_inputs_are_one_vector(tmp_path):
    model = graph_model([make_node("Sub", ["x", "other"], ["y"])], {}, (1, 3))
    model.graph.input.append(onnx.helper.make_tensor_value_info("other", 1, (1,)))
    onnx.save(model, tmp_path / "m.onnx")
    network = nnverify.load(tmp_path / "m.onnx")
    assert network([1, 2, 3, 10]).tolist() == [[-9, -8, -7]]
    assert "x, other" in network.notices[0]


def test_a_misreading_is_an_error(tmp_path, monkeypatch):
    monkeypatch.setitem(onnx_operators.OPERATORS, "Relu", onnx_operators.OPERATORS["Abs"])
    with pytest.raises(InputError, match="disagrees with onnxruntime"):
        nnverify.load(save_onnx(tmp_path / "m.onnx", WEIGHTS))


def test_broken_files(tmp_path):
    whole = save_onnx(tmp_path / "whole.onnx", WEIGHTS).read_bytes()
    contents = {
        "empty": b"",
        "not an ONNX": b"hello, world\n",
        "cut short": whole[:150],
        "torch.onnx.export": pickle.dumps({"a": 1}),
        "gzip": gzip.compress(whole)[:-20],
    }
    for message, content in contents.items():
        (tmp_path / "m.onnx").write_bytes(content)
        with pytest.raises(InputError, match=f"m.onnx.*{message}"):
            nnverify.load(tmp_path / "m.onnx")
    with pytest.raises(InputError, match="No such file"):
        nnverify.load(tmp_path / "absent.onnx")


def test_unpacking_stops_at_the_limit(tmp_path):
    (tmp_path / "big.gz").write_bytes(gzip.compress(bytes(2**22)))
    with pytest.raises(InputError, match="unpacked, it is past the limit"):
        files.read_bytes(tmp_path / "big.gz", 2**20)


def test_a_model_is_refused_before_any_folding(tmp_path, monkeypatch):
    steps = [("MatMul", ["x", "w"]), ("ArgMax", ["a"]), ("MatMul", ["b", "w"]), ("Acosh", ["c"]), ("Conv", ["d", "a"])]
    nodes = [onnx.helper.make_node(kind, inputs, [name], name=name) for (kind, inputs), name in zip(steps, "abcdy")]
    onnx.save(graph_model(nodes, {"w": np.eye(2)}, (1, 2)), tmp_path / "m.onnx")
    monkeypatch.setattr("nnverify.readers.models.symbolic.product", None)
    with pytest.raises(nnverify.InputError, match=r"(?s)'c' .* ArgMax of 'a'.*'d' .Acosh.*'y' .Conv. needs a constant"):
        nnverify.load(tmp_path / "m.onnx")
