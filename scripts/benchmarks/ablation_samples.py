"""The polynomial problems and the properties for `ablation.py`. Each sample yields a name and a loss to call."""

import itertools
import json
import math
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from questions import LOANS
from studies import problems

import nnverify
from nnverify import pop
from nnverify.arithmetic.rounding import Interval
from nnverify.network.layers import Affine
from nnverify.pop.problem import Problem
from nnverify.questions.properties.sampling import outputs_at, sampled

Sample = Iterator[tuple[str, Callable[[], float]]]
SECONDS = 3


def _polynomial_gap(problem: Problem) -> float:
    found = pop.solve(problem, timeout=SECONDS)
    if found.status == "infeasible":
        return 0.0
    if not found.sound or found.value is None:
        return 1.0
    return min(1.0, abs(found.bound - found.value) / max(1.0, abs(found.value)))


def _written_problems() -> Iterator[tuple[str, Problem]]:
    x, y = pop.variables(2, lower=-100, upper=100)
    yield "camel", pop.minimize(4 * x**2 - 2.1 * x**4 + x**6 / 3 + x * y - 4 * y**2 + 4 * y**4)
    x, y = pop.variables(2)
    yield "two discs", pop.minimize(x, [x**2 + y**2 <= 1, (x - 3) ** 2 + y**2 <= 1])
    flags = pop.variables(3, "binary")
    yield "half a flag", pop.minimize(flags.sum(), [2 * flags.sum() == 3])
    v = pop.variables(10, lower=-5, upper=10)
    yield "rosenbrock", pop.minimize((100 * (v[1:] - v[:-1] ** 2) ** 2 + (1 - v[:-1]) ** 2).sum())
    (t,) = pop.variables(1, lower=-1, upper=1)
    yield "degree 28", pop.minimize(sum((-1) ** k * t**k / (k + 1) for k in range(1, 29)))
    sine = sum((-1) ** k * (5 * t) ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(4))
    yield "two wells", pop.minimize((1 - 1.1 * sine**2 - 0.1 * t) ** 2 + 0.1 * t**2)
    v = pop.variables(8, lower=-1, upper=1)
    near = ([j for j in range(max(0, i - 5), min(8, i + 2)) if j != i] for i in range(8))
    yield (
        "broyden",
        pop.minimize(sum((u * (2 + 5 * u**2) + 1 - ((1 + v[js]) * v[js]).sum()) ** 2 for u, js in zip(v, near))),
    )
    for size, seed in ((14, 0), (20, 2)):
        v, random = pop.variables(size), np.random.default_rng(seed)
        terms = (random.normal() * v[random.integers(size, size=random.integers(1, 5))].prod() for _ in range(3 * size))
        yield f"quartic {size}, seed {seed}", pop.minimize(sum(terms), [v @ v <= 1])


def polynomials(data: Path) -> Sample:
    listed = list(_written_problems())
    for name in ("maxcut/g_20", "bqp/gka1a.sparse"):
        listed.append((name, problems.from_file(data / "pop" / name)))
    box = json.loads((data / "pop/cdk/boxqp_n20.jsonl").read_text().splitlines()[0])
    listed.append(("box QP", problems.box_qp(np.array(box["Q"]), np.array(box["q"]))))
    listed.append(("sparse QCQP", problems.sparse_qcqp(320, 4, 120)))
    listed.append(("dense QCQP", problems.dense_qcqp(6, 4, 1)))
    return ((name, partial(_polynomial_gap, problem)) for name, problem in listed)


def _undecided(ask: Callable[..., Any], *arguments: Any, **options: Any) -> float:
    return float(ask(*arguments, timeout=SECONDS, jobs=1, **options).verdict not in ("holds", "violated"))


def _network(*layers: tuple[Any, Any]) -> nnverify.Network:
    maps = [Affine({k: Interval(np.array(w, float))}, Interval(np.array(b, float))) for k, (w, b) in enumerate(layers)]
    return nnverify.Network(tuple(maps), (maps[0].weights[0].shape[1],))


def _random_layers(sizes: list[int], seed: int) -> list[tuple[np.ndarray, np.ndarray]]:
    random = np.random.default_rng(seed)
    return [(random.normal(size=(m, n)) / n**0.5, random.normal(size=m) / 4) for n, m in itertools.pairwise(sizes)]


def _ranges(count: int, reach: float = 1.0) -> dict[str, Any]:
    return {f"x{k}": (-reach, reach) for k in range(count)}


def monotone(data: Path) -> Sample:
    ask, loans = partial(_undecided, nnverify.monotone), nnverify.load(data / "ordinary/tabular_dummies.onnx")
    for name in ("age", "income", "debt", "hours"):
        yield f"loans, {name}", partial(ask, loans, LOANS | {"age": range(18, 71)}, name)
    for name in ("policy_relu", "policy_tanh", "wgan_critic"):
        yield name, partial(ask, nnverify.load(data / f"ordinary/{name}.onnx"), _ranges(2), "x0", output=0)
    for size, seed in itertools.product((4, 30), range(4)):  # nearly monotone: the first input mostly rises
        first, *rest = _random_layers([size, 24, 12, 1], seed)
        first[0][:, 0] = np.abs(first[0][:, 0]) - 0.2 * seed / size**0.5
        network = _network(first, *((np.abs(weight), bias) for weight, bias in rest))
        yield f"{size} inputs, seed {seed}", partial(ask, network, _ranges(size), "x0", increasing=True)
    for level in (12, 16, 24):  # it falls only where the other inputs add up to more
        network = _network(([np.eye(30)[0], [0.1, *np.ones(29)]], [1, -level]), ([[1, -20]], [0]))
        yield f"rare fall past {level}", partial(ask, network, _ranges(30), "x0", increasing=True)
    for level in (14, 16):  # the same, beside a network that rises
        (first, bias), (second, last) = _random_layers([30, 64, 1], 0)
        first = np.vstack([np.column_stack([np.abs(first[:, 0]), first[:, 1:]]), [0.1, *np.ones(29)]])
        network = _network((first, [*bias, -level]), ([[*np.abs(second[0]), -50]], last))
        yield f"rare fall past {level}, 65 neurons", partial(ask, network, _ranges(30), "x0", increasing=True)
    network = _network(([[1.0, *[0] * 260], [0.1, *[1] * 260]], [1, -1.5]), ([[1, -20]], [0]))
    yield (
        "260 categories",
        partial(ask, network, {"a": (0, 1), "zip": [f"z{k}" for k in range(260)]}, "a", increasing=True),
    )


def agreement(data: Path) -> Sample:
    fair, equivalent = partial(_undecided, nnverify.fair), partial(_undecided, nnverify.equivalent)
    loans = nnverify.load(data / "ordinary/tabular_dummies.onnx")
    for name, tolerance in itertools.product(("sex", "job", "age"), (None, 0.9)):
        yield f"loans, {name}, {tolerance}", partial(fair, loans, LOANS, name, tolerance=tolerance)
    for size in (4, 10):
        (first, bias), (second, last) = layers = _random_layers([size, 16, 3], 0)
        network, shuffled = _network(*layers), _network((first[::-1], bias[::-1]), (second[:, ::-1], last))
        yield f"a copy, {size} inputs", partial(equivalent, network, network, _ranges(size))
        yield f"a shuffled copy, {size} inputs", partial(equivalent, network, shuffled, _ranges(size))
    deep = _network(*_random_layers([30, 100, 100, 10], 0))
    yield "a deep copy", partial(equivalent, deep, deep, _ranges(30))
    for reach in (1, 1e-4):
        yield (
            f"120 classes within {reach}",
            partial(fair, _network(*_random_layers([2, 8, 120], 0)), _ranges(2, reach), "x0"),
        )
    wide = _network(*_random_layers([302, 16, 1], 0))
    for tolerance in (0.05, 5):
        features = _ranges(2) | {"zip": [f"z{k}" for k in range(300)]}
        yield f"300 categories, {tolerance}", partial(fair, wide, features, "zip", tolerance=tolerance)


def rules(data: Path) -> Sample:
    """Yield bounds on the output, around the largest value of a sample, for integers and many categories."""
    for name, features in (
        ("6 integers", {f"n{k}": range(-5, 6) for k in range(6)}),
        ("30 flags", {f"n{k}": range(2) for k in range(30)}),
        ("3 times 20 categories", {f"c{k}": [f"v{j}" for j in range(20)] for k in range(3)}),
        ("600 categories", _ranges(2) | {"zip": [f"z{k}" for k in range(600)]}),
    ):
        size = sum(len(values) if isinstance(values, list) else 1 for values in features.values())
        run = nnverify.Run(_network(*_random_layers([size, 16, 1], 0)), features)
        highest = outputs_at(run, sampled([run], np.random.default_rng(0), 10_000)).max()
        for room in (-0.01, 0.1, 1):
            yield f"{name}, {room}", partial(_undecided, nnverify.prove, run.output() <= highest + room)
