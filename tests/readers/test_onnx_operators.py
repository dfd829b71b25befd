import re
import warnings

import numpy as np
import onnx
import onnxruntime
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from onnx import helper, numpy_helper
from onnx.helper import make_node

import nnverify
from nnverify.network.graph import Port
from nnverify.readers.models import symbolic
from nnverify.readers.models.from_onnx import onnx_graph
from nnverify.readers.models.from_onnx.onnx_operators import OPERATORS
from tests.oracles import graph_model

REFUSALS = {  # the variants that docs/models.md leaves out
    "Resize": "which is not supported",
    "Attention": "cache of keys|window_size|undefined result",
    "Einsum": "diagonal",
    "LSTM": "peepholes",
}
seeds = st.integers(0, 10**6)


def assert_equals_runtime(model, folder, shape, tolerance=2e-4):
    onnx.save(model, path := folder / "model.onnx")
    point = np.random.default_rng(1).standard_normal(shape).astype(np.float32)
    (expected,) = onnxruntime.InferenceSession(path).run(None, {"x": point})
    np.testing.assert_allclose(
        nnverify.load(path)(point.reshape(1, -1))[0], expected.ravel(), atol=tolerance * (1 + np.abs(expected).max())
    )


def test_the_cases_that_ship_with_onnx():
    """The first input is symbolic and the others become weights."""
    from onnx.backend.test.case.node import collect_testcases

    with warnings.catch_warnings(action="ignore"):
        cases = collect_testcases(None)
    passed, failures = set(), []
    for case in cases:
        graph, (inputs, expected) = case.model.graph, case.data_sets[0]
        kind, values = graph.node[0].op_type, [*inputs, *expected[:1]]
        if (
            len(graph.node) > 1
            or kind not in OPERATORS.keys() - {"Sigmoid", "Tanh", "Softmax", "LogSoftmax"}  # alone, they are final
            or not inputs
            or not all(isinstance(v, np.ndarray | np.generic) for v in values)
        ):
            continue
        floating = all(v.dtype in (np.float16, np.float32, np.float64) for v in (inputs[0], expected[0]))
        if (
            not floating
            or "training" in case.name
            or not all(v.size and np.isfinite(v).all() for v in (inputs[0], expected[0]))
        ):
            continue
        if "count_include_pad_is_1_ceil_mode_is_True" in case.name:
            continue  # it counts the overhang of ceil_mode as padding; onnxruntime and PyTorch do not
        model = onnx.ModelProto()
        model.CopyFrom(case.model)
        model.graph.initializer.extend(
            numpy_helper.from_array(np.asarray(v), entry.name) for entry, v in zip(graph.input[1:], inputs[1:])
        )
        del model.graph.output[len(expected) if kind == "Split" else 1 :]
        try:
            trace = onnx_graph.trace(model, [Port(graph.input[0].name, inputs[0].shape)])
            assert [tensor.shape for tensor in trace.endings.scores.values()] == [
                v.shape for v in expected[: len(trace.endings.scores)]
            ]
            network = nnverify.Network(
                trace.builder.finish(symbolic.concatenated(list(trace.endings.scores.values()))), inputs[0].shape
            )
            wanted = np.concatenate([v.ravel() for v in expected[: len(trace.endings.scores)]])
            np.testing.assert_allclose(network(inputs[0].reshape(1, -1))[0], wanted, rtol=2e-3, atol=1e-4)
            passed.add(kind)
        except (AssertionError, nnverify.InputError) as error:
            if re.search(REFUSALS.get(kind, "never"), str(error)):
                continue
            failures.append(f"{case.name}: {str(error)[:300]}")
    assert not failures, "\n".join(failures)
    assert passed >= {
        *("Attention", "Einsum", "GRU", "GroupNormalization", "LSTM", "LayerNormalization", "RMSNormalization", "RNN"),
        "Conv",
        "ConvTranspose",
        "MaxPool",
        "AveragePool",
        "Pad",
        "Gemm",
        "Slice",
        "Clip",
        "PRelu",
        "Split",
        "Resize",
        "Upsample",
        "HardSigmoid",
        "TopK",
    }


@settings(max_examples=80)
@given(st.data(), seeds, st.sampled_from(["Conv", "ConvTranspose", "AveragePool", "MaxPool"]), st.integers(1, 2))
def test_windows(tmp_path, data, seed, kind, rank):
    def sizes(low, high, count=rank):
        return data.draw(st.lists(st.integers(low, high), min_size=count, max_size=count))

    random, kernel, group = np.random.default_rng(seed), sizes(1, 3), data.draw(st.integers(1, 2))
    mode = data.draw(st.sampled_from(["NOTSET", "NOTSET", "VALID", "SAME_UPPER", "SAME_LOWER"]))
    attributes = {"kernel_shape": kernel, "strides": sizes(1, 2), "auto_pad": mode}
    if mode == "NOTSET":
        attributes |= {
            "pads": [min(pad, size - 1) for pad, size in zip(sizes(0, 2, 2 * rank), kernel * 2)],
            "dilations": sizes(1, 2),
        }
    else:
        assume(all(size >= stride for size, stride in zip(kernel, attributes["strides"])))
    constants = (
        {"w": random.standard_normal((4, 4 // group, *kernel)), "b": random.standard_normal(4)}
        if "Conv" in kind
        else {}
    )
    attributes |= {"group": group} if constants else {"ceil_mode": data.draw(st.integers(0, 1)) * (mode == "NOTSET")}
    attributes |= {"count_include_pad": data.draw(st.integers(0, 1))} if kind == "AveragePool" else {}
    shape = [1, 4, *sizes(6, 8)]
    assert_equals_runtime(
        graph_model([make_node(kind, ["x", *constants], ["y"], **attributes)], constants, shape, opset=19),
        tmp_path,
        shape,
    )


UNARY = ["Relu", "Abs", "Neg", "LeakyRelu", "Transpose", "Identity", "Clip", "PRelu", "Div"]
BINARY = ["Add", "Sub", "Max", "Min"]
PRODUCTS = ["left MatMul", "right MatMul", "left Gemm", "right Gemm", "Mul"]


@settings(max_examples=60)
@given(seeds, st.lists(st.sampled_from(UNARY + BINARY + PRODUCTS), min_size=1, max_size=8))
def test_random_graphs(tmp_path, seed, kinds):
    random, names, nodes, constants = np.random.default_rng(seed), ["x"], [], {"low": -0.5, "high": 0.7}
    for k, kind in enumerate(kinds):
        constants[weight := f"w{k}"] = random.standard_normal((3, 3)) + 3 * (kind == "Div")
        inputs, attributes = [names[-1]], {}
        if kind in BINARY:
            inputs.append(str(random.choice(names)))
        elif kind in (*PRODUCTS, "PRelu", "Div"):
            inputs.insert(0 if kind.startswith("left") else 1, weight)
        if kind.endswith("Gemm"):
            attributes = {
                "alpha": 0.7,
                "beta": -1.3,
                "transA": int(random.integers(2)),
                "transB": int(random.integers(2)),
            }
            inputs.append(str(random.choice(names)))
        names.append("y" if k == len(kinds) - 1 else f"t{k}")
        nodes.append(make_node(kind.split()[-1], inputs + ["low", "high"] * (kind == "Clip"), names[-1:], **attributes))
    nodes.insert(0, make_node("Reshape", ["flat", "square"], ["x0"]))
    for node in nodes[1:]:
        node.input[:] = ["x0" if name == "x" else name for name in node.input]
    nodes[0].input[0] = "x"
    assert_equals_runtime(graph_model(nodes, constants | {"square": np.array([3, 3])}, [1, 9]), tmp_path, [1, 9])


def test_shape_arithmetic_and_channels_last(tmp_path):
    nodes = [
        make_node("Transpose", ["x"], ["a"], perm=[0, 3, 1, 2]),
        make_node("Shape", ["a"], ["shape"]),
        make_node("Gather", ["shape", "zero"], ["batch"]),
        make_node("Unsqueeze", ["batch", "axis"], ["first"]),
        make_node("Concat", ["first", "rest"], ["target"], axis=0),
        make_node("Reshape", ["a", "target"], ["b"]),
        make_node("Constant", [], ["c"], value=helper.make_tensor("c", 1, [], [2.0])),
        make_node("Sqrt", ["c"], ["root"]),
        make_node("Div", ["b", "root"], ["y"]),
    ]
    constants = {"zero": np.array(0), "axis": np.array([0]), "rest": np.array([-1])}
    assert_equals_runtime(graph_model(nodes, constants, ["n", 2, 2, 3]), tmp_path, [1, 2, 2, 3])


@pytest.mark.parametrize("dtype", [np.float16, np.float64])
def test_other_precisions_keep_their_weights(tmp_path, dtype):
    weight = np.random.default_rng(0).standard_normal((3, 3)).astype(dtype)
    onnx.save(
        graph_model([make_node("MatMul", ["x", "w"], ["y"])], {"w": weight}, [1, 3], dtype=dtype), tmp_path / "m.onnx"
    )
    assert np.array_equal(nnverify.load(tmp_path / "m.onnx")(np.eye(3)), weight)
