"""Lipschitz bounds on ordinary networks, beside auto_LiRPA's optimised Jacobian bound, for `run.py`."""

import logging
import time
import warnings
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from measuring import markdown_table

import nnverify
from nnverify.cores import one_thread
from nnverify.decimals import rounded_down, rounded_up
from nnverify.readers.data.datasets import read_dataset

OUTPUT = 7
LOCAL = (("five_dense", 0.01), ("five_dense", 0.03), ("strided", 0.01), ("strided", 0.03))
OTHERS: tuple[tuple[str, str, dict[str, Any]], ...] = (
    ("five_dense", "--output 7 --clip 0 1", {"output": OUTPUT, "clip": (0, 1)}),
    ("five_dense", "--output 7 --norm 1", {"output": OUTPUT, "norm": 1}),
    ("wgan_critic", "--norm 2 --clip -3 3", {"norm": 2, "clip": (-3, 3)}),
    ("torchlip", "--norm 2 --joint", {"norm": 2, "joint": True}),
    ("iresnet_block", "--constant lower", {"constant": "lower"}),
)
SECONDS = 30  # the time limit of the last column


def _module(path: Path) -> Any:
    """Rebuild a chain of convolutions, dense layers and ReLUs from its file."""
    import onnx
    import torch
    from torch import nn

    graph, parts = onnx.load(path).graph, list[Any]()
    stored = {tensor.name: torch.tensor(onnx.numpy_helper.to_array(tensor)) for tensor in graph.initializer}
    for node in graph.node:
        if node.op_type not in ("Gemm", "Conv"):
            parts.append({"Relu": nn.ReLU, "Flatten": nn.Flatten}[node.op_type]())
            continue
        weight, bias = (stored[name] for name in node.input[1:])
        (outputs, inputs, *kernel), given = weight.shape, {entry.name: entry.ints for entry in node.attribute}
        if kernel:
            parts.append(nn.Conv2d(inputs, outputs, kernel[0], given["strides"][0], given["pads"][0]))
        else:
            parts.append(nn.Linear(inputs, outputs))
        parts[-1].load_state_dict({"weight": weight, "bias": bias})
    return nn.Sequential(*parts)


def _auto_lirpa(path: Path, point: np.ndarray, radius: float) -> list[str]:
    """Return its bound on the l-inf constant, and its seconds on one thread once the model is wrapped."""
    if find_spec("auto_LiRPA") is None:
        return ["", ""]
    import torch
    from auto_LiRPA import BoundedModule, BoundedTensor, PerturbationLpNorm
    from auto_LiRPA.jacobian import GradNorm, JacobianOP

    class Slope(torch.nn.Module):
        def __init__(self) -> None:
            super().__init__()
            self.model, self.norm = _module(path), GradNorm(norm=1)

        def forward(self, x: Any, mask: Any) -> Any:
            return self.norm(JacobianOP.apply(self.model(x).matmul(mask), x))

    torch.set_num_threads(1)
    logging.getLogger("auto_LiRPA").setLevel(logging.WARNING)
    image, mask = torch.tensor(point, dtype=torch.float32).reshape(1, 1, 28, 28), torch.eye(10)[:, [OUTPUT]]
    box = PerturbationLpNorm(x_L=(image - radius).clamp(0, 1), x_U=(image + radius).clamp(0, 1))
    with warnings.catch_warnings(action="ignore"):
        for _ in range(2):  # the first call also loads parts of PyTorch
            model = BoundedModule(Slope(), (BoundedTensor(image), mask), bound_opts={"conv_mode": "matrix"})
            began = time.process_time()
            upper = model.compute_jacobian_bounds((BoundedTensor(image, box), mask), bound_lower=False)[1]
    return [f"{upper.item():.1f}", f"{time.process_time() - began:.2f}"]


def _ours(path: Path, limited: bool, **options: Any) -> list[str]:
    """Return both bounds and the seconds of the second of two calls, and if `limited` the bound within a time limit."""
    network = nnverify.load(path)
    with one_thread():
        for _ in range(2):
            began = time.process_time()
            found = nnverify.lipschitz(network, jobs=1, **options)
        cells = [rounded_down(found.lower, 4), rounded_up(found.upper, 4), f"{time.process_time() - began:.2f}"]
        longer = nnverify.lipschitz(network, jobs=1, timeout=SECONDS, **options) if limited else None
    return [*cells, "" if longer is None else rounded_up(longer.upper, 4)]


def local_slopes(data: Path, unit: float, scratch: Path) -> str:
    point, rows = read_dataset(data / "mnist").values[0].ravel() / 255, []
    for name, radius in LOCAL:
        path, region = data / "ordinary" / f"{name}.onnx", nnverify.Box.around(point, radius, (0, 1))
        ours = _ours(path, True, output=OUTPUT, region=region)
        rows.append([name, f"--output {OUTPUT} --radius {radius}", *ours, *_auto_lirpa(path, point, radius)])
    for name, flags, options in OTHERS:
        rows.append([name, flags, *_ours(data / "ordinary" / f"{name}.onnx", "clip" in options, **options), "", ""])
    header = ["network", "options", "lower", "upper", "seconds", f"upper in {SECONDS} s", "auto_LiRPA", "its seconds"]
    return markdown_table(header, rows)


SECTIONS = (local_slopes,)
