"""Networks that were trained with no thought of verification, for `run.py`."""

import time
import tracemalloc
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from measuring import COSTS, markdown_table, run_command

import nnverify
from nnverify.cores import one_thread
from nnverify.decimals import rounded_down, rounded_up
from nnverify.proof.crown import NeuronBounds
from nnverify.readers.data.datasets import read_dataset

IMAGES = 100
RADII = {"lenet5": (0.01, 0.03), "two_convolutions": (0.01, 0.03, 0.05)}
LARGE = (
    ("ordinary/seven_layers", "mnist", 20, "--eps 0.025"),
    ("ordinary/wide_l2", "mnist", 200, "--eps 1.58 --norm 2"),
    ("benchmarks/resnet_4b", "benchmarks/cifar_sdp200.npz", 20, "--eps 2/255 --clip 0 1"),
    ("benchmarks/eran_mnist_9x100", "benchmarks/mnist_eran1000.npz", 200, "--eps 0.026 --clip 0 1"),
)


def _module(path: Path) -> Any:
    """The scores of a chain of the operators that these networks have."""
    import onnx
    import torch
    from torch.nn import functional

    graph = onnx.load(path).graph
    stored = {tensor.name: tensor for tensor in graph.initializer}
    stored |= {node.output[0]: node.attribute[0].t for node in graph.node if node.op_type == "Constant"}
    constants = {name: torch.tensor(onnx.numpy_helper.to_array(tensor)) for name, tensor in stored.items()}
    operators = {
        "Sub": lambda x, mean: x - mean.reshape(1, -1, 1, 1),
        "Div": lambda x, std: x * (1 / std).reshape(1, -1, 1, 1),
        "Relu": torch.relu,
        "Gemm": functional.linear,
        "Flatten": lambda x: x.flatten(1),
        "MaxPool": lambda x: functional.max_pool2d(x, 2),
    }

    class Chain(torch.nn.Module):
        def forward(self, x: Any) -> Any:
            for node in graph.node:
                given = [constants[name] for name in node.input[1:]]
                if node.op_type == "Conv":
                    pads = next(attribute.ints for attribute in node.attribute if attribute.name == "pads")
                    x = functional.conv2d(x, *given, padding=pads[0])
                elif node.op_type in operators:
                    x = operators[node.op_type](x, *given)
            return x

    return Chain()


def _crown(path: Path, points: np.ndarray, labels: np.ndarray, radius: float) -> list[object]:
    """How many auto_LiRPA certifies on one thread, and its seconds an image."""
    if find_spec("auto_LiRPA") is None:
        return ["", ""]
    import torch
    from auto_LiRPA import BoundedModule, BoundedTensor, PerturbationLpNorm

    torch.set_num_threads(1)
    images = torch.tensor(points, dtype=torch.float32).reshape(-1, 1, 1, 28, 28)
    model, classes, certified = BoundedModule(_module(path), images[0]), torch.eye(10), 0
    began = time.perf_counter()
    for image, label in zip(images, labels.tolist()):
        box = PerturbationLpNorm(x_L=(image - radius).clamp(0, 1), x_U=(image + radius).clamp(0, 1))
        margins = (classes[label] - classes)[torch.arange(10) != label][None]
        with torch.no_grad():
            lower, _ = model.compute_bounds((BoundedTensor(image, box),), C=margins, method="CROWN", bound_upper=False)
        if lower.min() > 0:
            certified += 1
    return [certified, f"{(time.perf_counter() - began) / len(images):.2f}"]


def ordinary(data: Path, unit: float, scratch: Path) -> str:
    digits = read_dataset(data / "mnist")
    assert digits.labels is not None
    rows = []
    for name, radii in RADII.items():
        model = data / "ordinary" / f"{name}.onnx"
        for radius in radii:
            run = run_command("certify", model, "--data", data / "mnist", "--eps", radius, "--rows", f":{IMAGES}")
            (summary,) = run.output["summary"]
            theirs = _crown(model, digits.values[:IMAGES] / 255, digits.labels[:IMAGES], radius)
            rows.append([name, radius, summary["certified"], summary["undecided"], *run.costs(unit), *theirs])
    header = ["network", "radius", "certified", "undecided", *COSTS, "CROWN certifies", "its seconds an image"]
    return markdown_table(header, rows)


def large_networks(data: Path, unit: float, scratch: Path) -> str:
    rows = []
    for model, images, count, options in LARGE:
        run = run_command(
            "certify", data / f"{model}.onnx", "--data", data / images, "--rows", f":{count}", *options.split()
        )
        (summary,) = run.output["summary"]
        verdicts = [summary[verdict] for verdict in ("certified", "undecided")]
        rows.append([Path(model).name, options, count, *verdicts, *run.costs(unit)])
    return markdown_table(["network", "options", "images", "certified", "undecided", *COSTS], rows)


def ordinary_margins(data: Path, unit: float, scratch: Path) -> str:
    rows = []
    for name in RADII:
        run = run_command("lipschitz", data / "ordinary" / f"{name}.onnx", "--margin", 7, 2, "--norm", 2)
        (bound,) = run.output["bounds"]
        rows.append([name, rounded_up(bound["upper"], 4), rounded_down(bound["lower"], 4), *run.costs(unit)])
    return markdown_table(["network", "upper", "lower", *COSTS], rows)


def _first_pass(width: int, depth: int) -> list[object]:
    import torch
    from torch import nn

    torch.manual_seed(0)
    layers = [nn.Conv2d(1, 8, 3, padding=1), nn.ReLU(), nn.MaxPool2d(2)]
    layers += [part for _ in range(depth - 1) for part in (nn.Conv2d(8, 8, 3, padding=1), nn.ReLU())]
    network = nnverify.load(nn.Sequential(*layers, nn.Flatten(), nn.Linear(56 * width, 10)), (1, 28, width))
    domain = nnverify.Box.around(np.random.default_rng(0).random(network.input_size), 0.01).outer
    with one_thread():
        NeuronBounds.of(network.layers, domain)  # the first one makes tables that all inputs share
        began = time.perf_counter()
        NeuronBounds.of(network.layers, domain)
        seconds = time.perf_counter() - began
        tracemalloc.start()
        NeuronBounds.of(network.layers, domain)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    return [f"28x{width}", depth, f"{1000 * seconds:.0f}", f"{peak / 2**20:.1f}"]


def first_pass(data: Path, unit: float, scratch: Path) -> str:
    rows = [_first_pass(width, depth) for width, depth in ((28, 2), (280, 2), (28, 20))]
    return markdown_table(["image", "convolutions", "ms", "MB of arrays"], rows)


SECTIONS = (ordinary, large_networks, ordinary_margins, first_pass)
