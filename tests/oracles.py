"""Small networks, and exact answers about them that share no code with the package's bounds."""

import itertools

import numpy as np
import onnx
from onnx import helper, numpy_helper
from scipy.optimize import Bounds, LinearConstraint, linprog, milp

from nnverify import Network
from nnverify.arithmetic.rounding import Interval
from nnverify.network.layers import Affine


def random_weights(sizes, seed, scale=1.0):
    random = np.random.default_rng(seed)
    return [
        (scale * random.standard_normal((b, a)) / a**0.5, scale * 0.4 * random.standard_normal(b))
        for a, b in itertools.pairwise(sizes)
    ]


def network_of(weights):
    layers = [
        Affine({k: Interval(np.array(w, float))}, Interval(np.array(b, float))) for k, (w, b) in enumerate(weights)
    ]
    return Network(tuple(layers), (np.shape(weights[0][0])[1],))


def graph_model(nodes, constants, shape, opset=17, dtype=np.float32, outputs=("y",)):
    kind = helper.np_dtype_to_tensor_dtype(np.dtype(dtype))
    stored = [
        numpy_helper.from_array(np.asarray(value, dtype if np.asarray(value).dtype.kind == "f" else None), name)
        for name, value in constants.items()
    ]
    ends = [helper.make_tensor_value_info(name, kind, None) for name in outputs]
    graph = helper.make_graph(nodes, "test", [helper.make_tensor_value_info("x", kind, shape)], ends, stored)
    return helper.make_model(graph, opset_imports=[helper.make_opsetid("", opset)], ir_version=9)


def save_onnx(path, weights, dtype=np.float64, activation="Relu"):
    nodes, constants, name = [], {}, "x"
    for k, (weight, bias) in enumerate(weights):
        constants |= {f"w{k}": np.array(weight, float), f"b{k}": np.array(bias, float)}
        last = k == len(weights) - 1
        nodes.append(helper.make_node("Gemm", [name, f"w{k}", f"b{k}"], ["y" if last else f"z{k}"], transB=1))
        nodes += [] if last else [helper.make_node(activation, [f"z{k}"], [name := f"h{k}"])]
    onnx.save(graph_model(nodes, constants, ["batch", np.shape(weights[0][0])[1]], dtype=dtype), path)
    return path


def exact_lipschitz(weights, norm, box=None, joint=False):
    """The largest slope of output 0, or of all, over the sign patterns whose piece has an interior in the box."""
    inputs, best = weights[0][0].shape[1], 0.0
    ranges = [(None, None)] * inputs if box is None else list(zip(*box))
    for pattern in itertools.product(*(itertools.product((0, 1), repeat=len(b)) for _, b in weights[:-1])):
        matrix, offset, rows = np.eye(inputs), np.zeros(inputs), [np.zeros((0, inputs + 1))]
        for (weight, bias), on in zip(weights, map(np.array, pattern)):
            matrix, offset = weight @ matrix, weight @ offset + bias
            rows.append((2 * on - 1)[:, None] * np.column_stack([matrix, offset]))
            matrix, offset = on[:, None] * matrix, on * offset
        jacobian = (weights[-1][0] @ matrix)[: None if joint else 1]
        slope = np.linalg.norm(jacobian, 2 if norm == 2 else np.inf)
        if slope > best:
            rows = np.concatenate(rows)
            rows = rows / (np.abs(rows).sum(axis=1, keepdims=True) + 1e-300)
            depth = linprog(
                [0] * inputs + [-1],
                np.column_stack([-rows[:, :-1], np.ones(len(rows))]),
                rows[:, -1],
                bounds=[*ranges, (None, 1)],
            )
            best = slope if depth.status == 0 and -depth.fun > 1e-9 else best
    return best


def exact_maximum(weights, lower, upper, on_outputs, constants=0.0, on_inputs=None):
    """By a mixed-integer programme: the maximum over the box of the least of some affine rows."""
    sizes = [len(lower), *(len(bias) for _, bias in weights[:-1])]
    starts, count = np.cumsum([0, *sizes]), sum(sizes[1:])
    picks = np.eye(starts[-1] + count + 1)  # x and h, then one binary per neuron, then the least row
    reach, constraints = np.maximum(np.abs(lower), np.abs(upper)), []
    for k, (weight, bias) in enumerate(weights[:-1]):
        reach = np.abs(weight) @ reach + np.abs(bias)
        h, linear = picks[starts[k + 1] : starts[k + 2]], weight @ picks[starts[k] : starts[k + 1]]
        on = reach[:, None] * picks[starts[k + 1] + count : starts[k + 2] + count]
        constraints += [
            LinearConstraint(h - linear, bias),
            LinearConstraint(h - linear + on, ub=bias + reach),
            LinearConstraint(h - on, ub=0),
        ]
    rows = np.atleast_2d(on_outputs) @ weights[-1][0] @ picks[starts[-2] : starts[-1]]
    rows = rows if on_inputs is None else rows + on_inputs @ picks[: sizes[0]]
    constraints.append(LinearConstraint(picks[-1] - rows, ub=np.atleast_2d(on_outputs) @ weights[-1][1] + constants))
    bounds = Bounds(
        np.r_[lower, np.zeros(2 * count), -np.inf], np.r_[upper, np.full(count, np.inf), np.ones(count), np.inf]
    )
    binary = np.r_[np.zeros(starts[-1]), np.ones(count), 0]
    return -milp(
        -picks[-1], constraints=constraints, integrality=binary, bounds=bounds, options={"mip_rel_gap": 1e-9}
    ).fun


def slope_of(weights, point, norm):
    matrix, value = np.eye(len(point)), point
    for weight, bias in weights[:-1]:
        value = weight @ value + bias
        matrix, value = (value > 0)[:, None] * (weight @ matrix), np.maximum(value, 0)
    return np.linalg.norm((weights[-1][0] @ matrix)[0], 2 if norm == 2 else 1)


def spoiled(values, random):
    """What a broken solver might return."""
    values = np.array(values, dtype=float)
    hit = random.random(values.shape) < 0.3
    return [
        values * (1 + 1e-3 * random.standard_normal(values.shape)),
        values * 0.5,
        -values,
        np.where(hit, np.nan, values),
        np.where(hit, np.inf, values),
        np.where(hit, 0, values) * 1e30,
        values[: len(values) // 2],
        np.zeros(0),
    ]


def exact_graph_maximum(network, box):
    """As `exact_maximum`, for output 0 of any graph of layers."""
    network = network._literally()
    sizes = [network.input_size, *network.hidden_sizes]
    starts, count = np.cumsum([0, *sizes]), sum(sizes[1:])
    picks = np.eye(starts[-1] + count)  # x and h, then one binary per neuron
    lower, upper = box.outer.lower, box.outer.upper
    reach, constraints = np.r_[np.maximum(-lower, upper), np.zeros(2 * count)], []
    for k, layer in enumerate(network.layers):
        linear = sum(
            weight.mid @ picks[starts[source] : starts[source + 1]] for source, weight in layer.weights.items()
        )
        bias = layer.bias.mid
        if layer is network.layers[-1]:
            break
        span = slice(starts[k + 1], starts[k + 2])
        reach[span] = np.abs(linear) @ reach + np.abs(bias)
        h, on = picks[span], reach[span, None] * picks[span.start + count : span.stop + count]
        constraints += [
            LinearConstraint(h - linear, bias),
            LinearConstraint(h - linear + on, ub=bias + reach[span]),
            LinearConstraint(h - on, ub=0),
        ]
    bounds = Bounds(np.r_[lower, np.zeros(2 * count)], np.r_[upper, np.full(count, np.inf), np.ones(count)])
    binary = np.r_[np.zeros(starts[-1]), np.ones(count)]
    found = milp(-linear[0], constraints=constraints, integrality=binary, bounds=bounds, options={"mip_rel_gap": 1e-9})
    return bias[0] - found.fun
