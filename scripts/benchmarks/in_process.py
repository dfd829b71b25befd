"""Measurements of parts of the package, for `run.py`."""

import time
import tracemalloc
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from measuring import markdown_table
from studies import problems

import nnverify
from nnverify import pop
from nnverify.cores import one_thread
from nnverify.deadlines import Deadline
from nnverify.decimals import rounded_down, rounded_up
from nnverify.prover.polynomial.relaxing import bound_problem


def _timed(work: Callable[..., Any], *arguments: Any, repeats: int = 1) -> tuple[Any, float]:
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        result = work(*arguments)
        times.append(time.perf_counter() - began)
    return result, float(np.median(times))


def _megabytes(work: Callable[..., Any], *arguments: Any) -> str:
    tracemalloc.start()
    work(*arguments)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return f"{peak / 2**20:.1f}"


def _random_problem(width: int, radius: float = 0.1) -> Any:
    return problems.local_problem(problems.random_network([width, width, 1]), np.zeros(width), "lipschitz", radius)


def solvers(data: Path, unit: float, scratch: Path) -> str:
    """Times include building the program and proving the bound."""
    cases = [
        ("compact HR-2, 8x8", _random_problem(8), pop.Shor(cuts=True), ["low-rank", "interior", "sdpa"]),
        ("compact HR-2, 80x80", _random_problem(80), pop.Shor(cuts=True), ["low-rank", "interior", "sdpa", "cvxopt"]),
        ("sublevel 4, 10x10", _random_problem(10, 1), pop.Sublevel(4), ["interior", "clarabel", "sdpa"]),
        (
            "sparse Pólya, 200 variables",
            problems.sparse_qcqp(200, 10, 41),
            pop.Polya(0, 10, True),
            ["interior", "clarabel"],
        ),
    ]
    rows = []
    for name, problem, relaxation, names in cases:
        for solver in names:
            work = (bound_problem, problem, relaxation, solver, Deadline())
            quick = solver == "low-rank" or "8x8" in name
            with one_thread():
                outcome, seconds = _timed(*work, repeats=3 if quick else 1)
            memory = _megabytes(*work) if "HR-2" in name and solver in ("low-rank", "interior") else ""
            rows.append([name, solver, f"{outcome.bound:.6g}", f"{seconds:.2f}", memory])
    return markdown_table(["program", "solver", "proved bound", "seconds, one thread", "MB of arrays"], rows)


def methods(data: Path, unit: float, scratch: Path) -> str:
    small = data / "networks" / "small"
    questions = [
        (nnverify.load(small / "net_1_15.onnx"), nnverify.Box.around(np.load(small / "net_1_15_center.npy"), 10)),
        (problems.random_network([8, 8, 8, 1]), nnverify.Box.around(np.zeros(8), 1)),
    ]
    choices = {name: {"method": name} for name in ("product", "shor", "hr2", "polya", "handelman")} | {
        "sublevel --level 4": {"method": pop.Sublevel(4)},
        "shor --strengthen split": {"method": pop.Christoffel(variant="split")},
        "auto": {},
        "auto --timeout 5": {"timeout": 5},
    }
    rows = []
    for name, options in choices.items():
        results = [nnverify.lipschitz(network, region=region, **options) for network, region in questions]
        rows.append([f"`{name}`", *(f"{rounded_up(result.upper)} in {result.seconds:.1f} s" for result in results)])
    rows.append(["steepest input found", *(rounded_down(result.lower) for result in results)])
    return markdown_table(["method", "net_1_15, radius 10", "random 8-8-8-1, radius 1"], rows)


def reading(data: Path, unit: float, scratch: Path) -> str:
    import torch
    from torch import nn

    paths = {"pytorch04_cifar_deep_kw": data / "exporters" / "pytorch04_cifar_deep_kw.onnx"}
    for width in (32, 320):
        model = nn.Sequential(
            nn.Conv2d(3, 8, 3), nn.ReLU(), nn.Conv2d(8, 8, 3), nn.ReLU(), nn.Flatten(), nn.LazyLinear(10)
        )
        model(example := torch.zeros(1, 3, 32, width))
        paths[f"two convolutions on 32x{width}"] = scratch / f"{width}.onnx"
        torch.onnx.export(model, (example,), scratch / f"{width}.onnx", dynamo=False)
    rows = []
    for name, path in paths.items():
        network, seconds = _timed(nnverify.load, path, repeats=3)
        rows.append([name, f"{sum(network.hidden_sizes):,}", f"{seconds:.2f}", _megabytes(nnverify.load, path)])
    return markdown_table(["model", "neurons", "seconds, after imports", "MB of arrays"], rows)


SECTIONS = (solvers, methods, reading)
