"""Time each routine that the package has in place of a library's, beside that one. All on one thread."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from measuring import markdown_table
from scipy import optimize
from studies import problems

import nnverify
from nnverify import pop
from nnverify.arrays import distinct
from nnverify.cores import one_thread
from nnverify.pop.polynomials import unique_rows
from nnverify.proof import crown
from nnverify.readers.data.datasets import read_dataset
from nnverify.solvers.conic import low_rank

REPEATS = 3


def _milliseconds(work: Callable[[], Any]) -> str:
    times = []
    for _ in range(REPEATS):
        began = time.process_time()
        work()
        times.append(time.process_time() - began)
    return f"{1000 * min(times):,.0f}"


def _crown_ranges(data: Path) -> list[str]:
    network = nnverify.load(data / "ordinary/two_convolutions.onnx")
    domain = nnverify.Box.around(read_dataset(data / "mnist").values[0].ravel() / 255, 0.05, (0, 1)).outer
    ours = _milliseconds(work := lambda: crown.NeuronBounds.of(network.layers, domain))
    with mock.patch.object(crown, "suits_kernel", lambda layers: False):
        return ["CROWN's pre-activation bounds on `two_convolutions`", ours, "NumPy", _milliseconds(work)]


def _scipy_lbfgs(objective: Any, start: np.ndarray, steps: int, stop: Any, memory: int) -> np.ndarray:
    def in_double(point: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = objective(point.astype(start.dtype))
        return value, gradient.astype(float)

    options = {"maxiter": steps, "maxcor": memory, "ftol": 0, "gtol": 0}
    return optimize.minimize(in_double, start, jac=True, method="L-BFGS-B", options=options).x.astype(start.dtype)


def _lbfgs() -> list[str]:
    problem = problems.local_problem(problems.random_network([80, 80, 1]), np.zeros(80), "lipschitz", 0.1)
    ours = _milliseconds(work := lambda: pop.solve(problem, pop.Shor(cuts=True), solver="low-rank"))
    with mock.patch.object(low_rank, "minimise", _scipy_lbfgs):
        return ["L-BFGS, in `low-rank` on compact HR-2, 80x80", ours, "SciPy's L-BFGS-B", _milliseconds(work)]


def hand_written(data: Path, unit: float, scratch: Path) -> str:
    random = np.random.default_rng(0)
    indices, monomials = random.integers(10**6, size=10**6), random.integers(50, size=(10**5, 4))
    uniques = {
        "the distinct ones of a million indices": (lambda: distinct(indices), lambda: np.unique(indices)),
        "the distinct ones of 100,000 monomials": (
            lambda: unique_rows(monomials),
            lambda: np.unique(monomials, axis=0, return_inverse=True),
        ),
    }
    with one_thread():
        rows = [_crown_ranges(data), _lbfgs()]
        for name, (ours, theirs) in uniques.items():
            rows.append([name, _milliseconds(ours), "`numpy.unique`", _milliseconds(theirs)])
    return markdown_table(["work", "ours, ms", "in place of", "its ms"], rows)


SECTIONS = (hand_written,)
