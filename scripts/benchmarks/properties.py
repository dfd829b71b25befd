"""The parts of `verify`, for `run.py`."""

import time
from pathlib import Path

import numpy as np
import onnx
from image_networks import CASES, first_query
from measuring import ROOT, markdown_table, run_command
from onnx import numpy_helper

import nnverify
from nnverify.deadlines import Deadline
from nnverify.prover.bab.linear_nodes import LinearBranching
from nnverify.prover.query import Group
from nnverify.prover.steps import bounding
from nnverify.prover.threads import threads
from nnverify.readers.data.datasets import read_dataset

_BETA_CROWN_RATES = {"cifar_cnn_a_mix": 143, "mnist_cnn_a_adv": 167, "eran_mnist_6x100": 628}
_SEARCH_SECONDS = 5
_ROOT_STEPS = 30
_LARGE_MODELS = {
    "yolo/TinyYOLO": "TinyYOLO_prop_000034_eps_1_255.vnnlib.gz",
    "cgan/cGAN_imgSz32_nCh_3_upsample": "cGAN_imgSz32_nCh_3_upsample*.vnnlib",
    "cifar_biasfield/cifar_bias_field_15": "prop_15.vnnlib",
    "tllverifybench/tllBench_n=2_N=M=64_m=1_instance_7_0": "property_N=64_0.vnnlib",
    "nn4sys/lindex_deep": "lindex_60000.vnnlib.gz",
}


def linear_nodes(data: Path, unit: float, scratch: Path) -> str:
    """Count nodes on the hardest margin of the first image, at twice the usual radius, so that the search goes on."""
    rows = []
    for name, theirs in _BETA_CROWN_RATES.items():
        query = first_query(data, CASES[name], widening=2)
        query.groups = [Group(np.array([row])) for row in range(query.layers[-1].size)]
        bounding.run_alpha_crown(_ROOT_STEPS, query, Deadline())
        group = max(query.open, key=lambda one: one.linear)
        assert group.slopes is not None
        rates = []
        for count in (1, 2):
            passes = query.passes.with_output(query.rows_of(group))
            began = time.perf_counter()
            with threads(count):
                search = LinearBranching(
                    passes, query.bounds, lambda points: False, lambda node: None, Deadline(_SEARCH_SECONDS)
                )
                search.run(group.slopes)
            rates.append(f"{search.tree.size / (time.perf_counter() - began):,.0f}")
        rows.append([name, *rates, theirs])
    return markdown_table(["network", "one thread", "two threads", "beta-CROWN, one thread"], rows)


def large_models(data: Path, unit: float, scratch: Path) -> str:
    rows = []
    for name, pattern in _LARGE_MODELS.items():
        model = data / "vnncomp_wide" / f"{name}.onnx.gz"
        loading = run_command("info", model)
        run = run_command("verify", model, min(model.parent.glob(pattern)), "--timeout", 30)
        cells = [f"{loading.output['neurons']:,}", f"{loading.seconds / unit:.0f}", run.output["verdict"]]
        rows.append([model.parent.name, *cells, f"{run.seconds:.1f}", f"{run.megabytes:.0f}"])
    return markdown_table(["family", "neurons", "units to load", "verdict", "seconds", "MB"], rows)


def _two_networks(path: Path, box: tuple[np.ndarray, np.ndarray], outputs: int, link: str, formula: str) -> Path:
    count = len(box[0])
    lines = [
        "(vnnlib-version <2.0>)",
        f"(declare-network f (declare-input A Real [{count}]) (declare-output Y Real [{outputs}]))",
        f"(declare-network g (isomorphic-to f) (declare-input B Real [{count}]) (declare-output Z Real [{outputs}]))",
    ]
    for k, (low, high) in enumerate(zip(*box)):
        lines.append(f"(assert (and (<= {low:.8f} A[{k}]) ({link} A[{k}] B[{k}]) (<= B[{k}] {high:.8f})))")
    path.write_text("\n".join([*lines, f"(assert {formula})"]))
    return path


def _exported(path: Path, inputs: int, neurons: int, is_positive: bool) -> Path:
    import torch

    torch.manual_seed(0)
    module = torch.nn.Sequential(torch.nn.Linear(inputs, neurons), torch.nn.ReLU(), torch.nn.Linear(neurons, 1))
    for name, weight in module.named_parameters():
        if is_positive and name.endswith("weight"):
            weight.data.abs_()
    torch.onnx.export(module, (torch.zeros(1, inputs),), path, dynamo=False)
    return path


def _in_half_precision(source: Path, path: Path) -> Path:
    model = onnx.load(source)
    for tensor in model.graph.initializer:
        if (values := numpy_helper.to_array(tensor)).dtype.kind == "f":
            tensor.CopyFrom(numpy_helper.from_array(values.astype(np.float16).astype(values.dtype), tensor.name))
    onnx.save(model, path)
    return path


def two_runs(data: Path, unit: float, scratch: Path) -> str:
    same, rising = _exported(scratch / "same.onnx", 20, 50, False), _exported(scratch / "rising.onnx", 5, 16, True)
    digits = ROOT / "models" / "mnist_small.onnx"
    image = read_dataset(data / "mnist").values[0].ravel() / 255
    near = np.clip(image - 0.05, 0, 1), np.clip(image + 0.05, 0, 1)
    apart = " ".join(f"(> (- Y[{k}] Z[{k}]) 0.01) (> (- Z[{k}] Y[{k}]) 0.01)" for k in range(10))
    half = _in_half_precision(digits, scratch / "half.onnx")
    cases = [
        ("a 20-50-1 network equals itself", same, same, (-np.ones(20), np.ones(20)), "==", "(!= Y[0] Z[0])"),
        ("a positive 5-16-1 network is monotone", rising, rising, (-np.ones(5), np.ones(5)), "<=", "(> Y[0] Z[0])"),
        ("float16 moves mnist_small by at most 0.01", digits, half, near, "==", f"(or {apart})"),
    ]
    rows = []
    for claim, first, second, box, link, formula in cases:
        spec = _two_networks(scratch / "two.vnnlib", box, nnverify.load(first).output_size, link, formula)
        run = run_command("verify", first, spec, "--network", f"g={second}", "--timeout", 60)
        rows.append([claim, run.output["verdict"], f"{run.seconds:.1f}", f"{run.seconds / unit:.0f}"])
    return markdown_table(["what `unsat` proves", "verdict", "seconds", "units"], rows)


SECTIONS = (linear_nodes, large_models, two_runs)
