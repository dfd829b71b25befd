"""Networks with products and steps, for `run.py`."""

from pathlib import Path
from typing import Any

import numpy as np
from measuring import COSTS, markdown_table, run_command

import nnverify

_FORM_SECONDS = 10
_QUANTISED_IMAGES = 20


def _quadratic_form(inputs: int) -> nnverify.Network:
    import torch

    class Form(torch.nn.Module):
        def forward(self, x: Any) -> Any:
            return ((x @ factor @ factor.T) * x).sum(1, keepdim=True)

    factor = torch.randn(inputs, inputs, generator=torch.Generator().manual_seed(0)) / inputs**0.5
    return nnverify.load(Form(), (inputs,))


def quadratic_forms(data: Path, unit: float, scratch: Path) -> str:
    rows = []
    for inputs in (4, 24, 80):
        network = _quadratic_form(inputs)
        text = (nnverify.Run(network, nnverify.Box(-np.ones(inputs), np.ones(inputs))).output() >= -0.01).vnnlib()
        found = (nnverify.verify(network, text, timeout=_FORM_SECONDS, method=way) for way in ("auto", "linear"))
        rows.append([inputs, *(f"{result.verdict} in {result.seconds:.1f} s" for result in found)])
    return markdown_table(["inputs", "`auto`, with the moment matrix", "`linear`, with planes and branching"], rows)


def quantised(data: Path, unit: float, scratch: Path) -> str:
    rows = []
    for name in ("lenet5", "lenet5_qdq"):
        options = ["--data", data / "mnist", "--eps", "0.001,0.004,0.01", "--rows", f":{_QUANTISED_IMAGES}"]
        run = run_command("certify", data / "ordinary" / f"{name}.onnx", *options)
        rows.append([name, *(row["certified"] for row in run.output["summary"]), *run.costs(unit)])
    return markdown_table(["network", "certified at 0.001", "at 0.004", "at 0.01", *COSTS], rows)


def product_models(data: Path, unit: float, scratch: Path) -> str:
    rows = []
    for folder in sorted(path for path in (data / "vnncomp_products").iterdir() if path.is_dir()):
        run = max((run_command("info", model) for model in folder.glob("*.onnx.gz")), key=lambda run: run.seconds)
        rows.append([folder.name, f"{run.output['neurons']:,}", *run.costs(unit)])
    return markdown_table(["family", "neurons", *COSTS], rows)


SECTIONS = (quadratic_forms, quantised, product_models)
