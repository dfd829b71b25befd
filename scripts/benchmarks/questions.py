"""Output ranges and properties in Python, for `run.py`."""

from pathlib import Path

import numpy as np
from measuring import markdown_table

import nnverify
from nnverify.certificates.claims.output_ranges import end_rows
from nnverify.proof.crown import NeuronBounds
from nnverify.readers.data.datasets import read_dataset

BOXES = 10_000
LOANS = {
    "age": (18, 70),
    "income": (1e4, 15e4),
    "debt": (0, 5e4),
    "hours": (10, 60),
    "sex": ["f", "m"],
    "job": ["a", "b", "c"],
}


def questions(data: Path, unit: float, scratch: Path) -> str:
    relu, tanh, lenet, loans = (
        nnverify.load(data / "ordinary" / f"{name}.onnx")
        for name in ("policy_relu", "policy_tanh", "lenet5", "tabular_dummies")
    )
    centres, square = np.random.default_rng(0).uniform(-1, 1, (BOXES, 2)), nnverify.Box([-1, -1], [1, 1])
    image = read_dataset(data / "benchmarks/mnist_eran1000.npz").values[0].reshape(lenet.input_shape)
    near = nnverify.Box.around(image / 255 if image.dtype == np.uint8 else image, 0.03, (0, 1))
    rows = []
    for name, network, region in (
        ("policy_relu on [-1, 1]^2", relu, square),
        ("policy_tanh on [-1, 1]^2", tanh, square),
        (f"policy_relu on {BOXES:,} boxes of width 0.02", relu, nnverify.Box(centres - 0.01, centres + 0.01)),
        ("lenet5 within 0.03 of the first image", lenet, near),
    ):
        found, linear = nnverify.bounds(network, region), ""
        if region.size == network.input_size:
            limits = NeuronBounds.of(network.layers, region.outer).maximum(end_rows(network.layers[-1]))
            linear = f"{2 * limits.mean():.5f}"
        widths = (
            f"{np.mean(high - low):.5f}"
            for low, high in ((found.lower, found.upper), (found.attained_lower, found.attained_upper))
        )
        rows.append([name, linear, *widths, f"{found.seconds / unit:.0f}"])
    monotone = nnverify.monotone(loans, LOANS, "income")
    rows.append(
        [f"tabular_dummies is monotone in income: {monotone.verdict}", "", "", "", f"{monotone.seconds / unit:.0f}"]
    )
    return markdown_table(["question", "linear width (CROWN)", "proved width", "attained width", "units"], rows)


SECTIONS = (questions,)
