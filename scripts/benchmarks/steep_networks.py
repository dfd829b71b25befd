"""Lipschitz bounds on convolutional, deep and smooth networks, for `run.py`."""

import itertools
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from measuring import COSTS, markdown_table, run_command
from torch import nn

import nnverify
from nnverify.decimals import rounded_down, rounded_up


class Block(nn.Module):
    def __init__(self, before: int, after: int, stride: int) -> None:
        super().__init__()
        self.long = nn.Sequential(*normalised(before, after, 3, stride), nn.ReLU(), *normalised(after, after, 3, 1))
        self.short = nn.Sequential(*normalised(before, after, 1, stride)) if stride > 1 else nn.Identity()

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        return torch.relu(self.long(x) + self.short(x))


def normalised(before: int, after: int, kernel: int, stride: int) -> list[nn.Module]:
    return [nn.Conv2d(before, after, kernel, stride, kernel // 2, bias=False), nn.BatchNorm2d(after)]


def resnet18() -> nn.Module:
    widths = [64, 64, 64, 128, 128, 256, 256, 512, 512]
    blocks = [Block(before, after, after // before) for before, after in itertools.pairwise(widths)]
    stem = [*normalised(3, 64, 7, 2), nn.ReLU(), nn.MaxPool2d(3, 2, 1)]
    return nn.Sequential(*stem, *blocks, nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(512, 10))


def four_convolutions() -> nn.Module:
    shapes = [(3, 32, 3, 1), (32, 32, 4, 2), (32, 64, 3, 1), (64, 64, 4, 2)]
    convolutions = [part for shape in shapes for part in (nn.Conv2d(*shape, padding=1), nn.ReLU())]
    dense = [nn.Linear(4096, 512), nn.ReLU(), nn.Linear(512, 512), nn.ReLU(), nn.Linear(512, 10)]
    return nn.Sequential(*convolutions, nn.Flatten(), *dense)


SEEDED = {"four convolutions": (four_convolutions, 32), "ResNet-18 on 64x64": (resnet18, 64)}


@dataclass(frozen=True)
class Case:
    """A local one is around the first image of its `data`, and clipped to [0, 1]."""

    network: str
    options: str
    data: str = ""


CASES = (
    Case("cifar_cnn_a_mix", "--output 0"),
    Case("cifar_cnn_a_mix", "--output 0 --radius 0.00784", "cifar_sdp200"),
    Case("mnist_cnn_a_adv", "--norm 2 --joint"),
    Case("sdpcrown_cifar_cnn_a", "--norm 2 --joint"),
    Case("eran_mnist_6x100", "--output 7 --radius 0.05", "mnist_eran1000"),
    Case("cifar_conv_small_sigmoid", "--output 0"),
    Case("four convolutions", "--output 0"),
    Case("ResNet-18 on 64x64", "--norm 2 --joint"),
)


def _model(data: Path, name: str, scratch: Path) -> Path:
    if name not in SEEDED:
        return data / "benchmarks" / f"{name}.onnx"
    torch.manual_seed(0)
    build, side = SEEDED[name]
    with warnings.catch_warnings(action="ignore"):
        torch.onnx.export(build().eval(), (torch.zeros(1, 3, side, side),), scratch / "model.onnx", dynamo=False)
    return scratch / "model.onnx"


def steep_networks(data: Path, unit: float, scratch: Path) -> str:
    rows = []
    for case in CASES:
        model, options = _model(data, case.network, scratch), case.options.split()
        if case.data:
            np.save(scratch / "centre.npy", np.load(data / "benchmarks" / f"{case.data}.npz")["x"][0])
            options += ["--center", scratch / "centre.npy", "--clip", 0, 1]
        run = run_command("lipschitz", model, *options)
        (bound,) = run.output["bounds"]
        question = {"norm": 2, "joint": True} if "--joint" in options else {"output": int(options[1])}
        product = nnverify.lipschitz(model, method="product", witness=False, **question).upper
        found = [
            rounded_up(product, 3),
            rounded_up(bound["upper"], 4),
            rounded_down(bound["lower"], 4),
            bound["method"],
        ]
        rows.append([case.network, case.options, *found, *run.costs(unit)])
    return markdown_table(["network", "options", "norm product", "upper", "lower", "method", *COSTS], rows)


SECTIONS = (steep_networks,)
