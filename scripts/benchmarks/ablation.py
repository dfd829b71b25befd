"""Leave out each step of each plan in turn, on a sample of the benchmark families.

`run.py DATA ablation` writes the tables. Run as a script, this prints the outcomes of each instance:

    python scripts/benchmarks/ablation.py DATA PLAN [--steps NAME,...] [--only TEXT]

An instance is run again only without the steps that it took. All times, the limits too, are CPU seconds on one thread.
"""

import argparse
import itertools
import math
import multiprocessing
import random
import time
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator
from dataclasses import astuple, dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any
from unittest import mock

import ablation_samples
import numpy as np
import vnncomp
from measuring import compile_kernels, is_whole, kept, markdown_table

import nnverify
from nnverify import deadlines
from nnverify.cores import one_thread
from nnverify.prover import runner
from nnverify.questions.properties.monotonicity import Monotonicity
from nnverify.questions.properties.plans import PropertyQuestion, Rule
from nnverify.questions.properties.two_runs import Agreement
from nnverify.readers.data.datasets import read_dataset

SECONDS = 3  # the time limit, where an instance has one
IMAGES = (  # the network, its data, how many images, the radius and the norm
    ("networks/sdp_nn", "mnist_eran1000", 60, 0.1, "inf"),
    ("networks/mnist_adv_2x100", "mnist_eran1000", 40, 0.1, "inf"),
    ("ordinary/lenet5", "mnist_eran1000", 12, 0.03, "inf"),
    ("ordinary/lenet5_qdq", "mnist_eran1000", 2, 0.012, "inf"),
    ("ordinary/two_convolutions", "mnist_eran1000", 4, 0.05, "inf"),
    ("ordinary/wide_l2", "mnist_sdp200", 10, 1.58, 2),
    ("benchmarks/mnist_cnn_a_adv", "mnist_sdp200", 16, 0.3, "inf"),
    ("benchmarks/eran_mnist_6x100", "mnist_eran1000", 30, 0.026, "inf"),
    ("benchmarks/eran_mnist_9x100", "mnist_eran1000", 16, 0.026, "inf"),
    ("benchmarks/eran_mnist_conv_small", "mnist_eran1000", 12, 0.12, "inf"),
    ("benchmarks/sdpcrown_mnist_mlp", "mnist_sdp200", 16, 1, 2),
    ("benchmarks/cifar_cnn_a_mix", "cifar_sdp200", 24, 2 / 255, "inf"),
    ("benchmarks/cifar_conv_small_sigmoid", "cifar_sdp200", 6, 0.012, "inf"),
)
_QUICK = 1.5  # seconds
PER_FAMILY = 2  # instances of VNN-COMP
LARGEST_MODEL = 3_000_000  # bytes; a larger one takes longer to read than to decide


@dataclass(frozen=True)
class Instance:
    """One question. `loss` asks it, and returns 1 if it stays undecided, or else the gap that is left."""

    name: str
    loss: Callable[[], float]


@dataclass(frozen=True)
class Outcome:
    loss: float
    seconds: float
    steps: tuple[str, ...]  # those that were taken


def _more() -> int:
    """Return by how much the samples are enlarged."""
    return 5 if is_whole() else 1


@cache
def _network(path: Path) -> nnverify.Network:
    return nnverify.load(path)


@cache
def _images(data: Path, name: str) -> tuple[np.ndarray, Any]:
    images = read_dataset(data / "benchmarks" / f"{name}.npz")
    return images.values / (255 if images.values.dtype == np.uint8 else 1), images.labels


def _undecided_image(model: Path, image: np.ndarray, label: int, **options: Any) -> float:
    network = _network(model)
    found = nnverify.certify(network, image.reshape(1, *network.input_shape), [label], clip=(0, 1), jobs=1, **options)
    return float(found.verdicts() == ["undecided"])


def certify(data: Path, timeout: float | None = None) -> Iterator[Instance]:
    for model, images, count, eps, norm in IMAGES:
        for row, (image, label) in enumerate(itertools.islice(zip(*_images(data, images)), _more() * count)):
            ask = partial(_undecided_image, data / f"{model}.onnx", image, label, eps=eps, norm=norm, timeout=timeout)
            yield Instance(f"{Path(model).name} {row}", ask)


def _undecided_property(model: Path, spec: Path) -> float:
    return float(nnverify.verify(_network(model), spec, timeout=SECONDS, jobs=1).verdict not in ("sat", "unsat"))


def verify(data: Path) -> Iterator[Instance]:
    families = defaultdict[str, list[vnncomp.Instance]](list)
    for case in (case for name in vnncomp.SETS for case in vnncomp.instances(data / name)):
        if (case.folder / case.model).stat().st_size < LARGEST_MODEL:
            families[case.family].append(case)
    for family, cases in families.items():
        for number, case in enumerate(random.Random(0).sample(cases, min(len(cases), _more() * PER_FAMILY))):
            ask = partial(_undecided_property, case.folder / case.model, case.folder / case.spec)
            yield Instance(f"{family} {number}", ask)


def _range_gap(model: Path, region: Any, **options: Any) -> float:
    found = nnverify.bounds(_network(model), region, jobs=1, **options)
    return float(1 - np.sum(found.attained_upper - found.attained_lower) / np.sum(found.upper - found.lower))


def _near(data: Path, model: Path, images: str, radius: float) -> nnverify.Box:
    return nnverify.Box.around(_images(data, images)[0][0].reshape(_network(model).input_shape), radius, (0, 1))


def bounds(data: Path) -> Iterator[Instance]:
    for name in ("policy_relu", "policy_tanh"):
        yield Instance(name, partial(_range_gap, data / f"ordinary/{name}.onnx", nnverify.Box([-1, -1], [1, 1])))
    for name, radius in (("networks/mnist_adv_2x100", 0.05), ("ordinary/five_dense", 0.02), ("ordinary/lenet5", 0.02)):
        region = _near(data, model := data / f"{name}.onnx", "mnist_eran1000", radius)
        yield Instance(model.stem, partial(_range_gap, model, region, output=7))


def _slope_gap(model: Path, **options: Any) -> float:
    found = nnverify.lipschitz(_network(model), jobs=1, **options)
    return 1 - found.lower / found.upper


def lipschitz(data: Path) -> Iterator[Instance]:
    for name, options in (
        ("networks/small/net_1_20", {"timeout": SECONDS}),
        ("networks/mnist_adv_2x100", {"output": 7}),
        ("ordinary/lenet5", {"output": 7}),
        ("ordinary/policy_tanh", {"output": 0}),
        ("benchmarks/mnist_cnn_a_adv", {"norm": 2, "joint": True}),
        ("benchmarks/glipsdp_chain_16x64", {"norm": 2, "joint": True}),
    ):
        yield Instance(Path(name).name, partial(_slope_gap, data / f"{name}.onnx", **options))
    for name, radius in (("networks/mnist_adv_2x100", 0.1), ("ordinary/five_dense", 0.03), ("ordinary/strided", 0.01)):
        region = _near(data, model := data / f"{name}.onnx", "mnist_eran1000", radius)
        yield Instance(f"{model.stem} within {radius}", partial(_slope_gap, model, region=region, output=7))


def _instances(sample: Callable[[Path], ablation_samples.Sample], data: Path) -> Iterator[Instance]:
    return itertools.starmap(Instance, sample(data))


def _names(question: type[PropertyQuestion]) -> list[str]:
    """Return the steps of a property's plan, without the last, which hands the question to `verify`."""
    return [step.name for step in question.PLAN[:-1]]


@dataclass(frozen=True)
class Plan:
    """A plan with its sample. One that `extends` another gets only the instances that the other leaves undecided."""

    instances: Callable[[Path], Iterator[Instance]]
    is_verdict: bool
    extends: str | None = None
    steps: Collection[str] | None = None  # those to leave out, if it also runs the steps of another plan


PLANS = {
    "certify": Plan(certify, is_verdict=True),
    "certify --timeout": Plan(partial(certify, timeout=SECONDS), is_verdict=True, extends="certify"),
    "verify": Plan(verify, is_verdict=True),
    "bounds": Plan(bounds, is_verdict=False),
    "lipschitz": Plan(lipschitz, is_verdict=False),
    "monotone": Plan(partial(_instances, ablation_samples.monotone), is_verdict=True, steps=_names(Monotonicity)),
    "fair, equivalent": Plan(partial(_instances, ablation_samples.agreement), is_verdict=True, steps=_names(Agreement)),
    "prove": Plan(partial(_instances, ablation_samples.rules), is_verdict=True, steps=_names(Rule)),
    "pop": Plan(partial(_instances, ablation_samples.polynomials), is_verdict=False),
}


def outcome(instance: Instance, left_out: Collection[str] = ()) -> Outcome:
    """Run an instance without these steps."""
    take, taken = runner._take, dict[str, None]()

    def take_unless_left_out(step: runner.PlanStep, subject: Any, deadline: deadlines.Deadline) -> runner.Taken:
        if step.name in left_out:
            return runner.Taken(subject, step.name, 0.0)
        taken[step.name] = None
        return take(step, subject, deadline)

    with (
        mock.patch.object(runner, "_take", take_unless_left_out),
        mock.patch.object(deadlines.clock, "now", time.process_time),
        one_thread(),
    ):
        began = time.process_time()
        try:
            loss = instance.loss()
        except (ValueError, LookupError, ArithmeticError):  # later steps rest on one that is left out
            if not left_out:
                raise
            loss = 1.0
        return Outcome(loss if math.isfinite(loss) else 1.0, time.process_time() - began, tuple(taken))


def ablated(plan: Plan, steps: Collection[str] | None, instance: Instance) -> dict[str | None, Outcome]:
    """Return the outcome without each step, and under None that of the whole plan."""
    known, steps = set[str](), steps or plan.steps
    if plan.extends:
        shorter = outcome(Instance(instance.name, partial(instance.loss, timeout=None)))
        if not shorter.loss:
            return {}
        known = set(shorter.steps)
    whole = outcome(instance)
    chosen = [step for step in whole.steps if step not in known and (steps is None or step in steps)]
    if chosen and whole.seconds < _QUICK:  # the first run has loaded the model and filled some caches
        whole = outcome(instance)
    return {None: whole, **{step: outcome(instance, [step]) for step in chosen}}


def table(plan: Plan, outcomes: list[dict[str | None, Outcome]]) -> str:
    """Return a row for each step, about the instances that took it."""
    rows = []
    for step in dict.fromkeys(step for found in sorted(outcomes, key=len, reverse=True) for step in found if step):
        both = [[found[key] for found in outcomes if step in found] for key in (None, step)]
        losses = [[run.loss for run in runs] for runs in both]
        shown = [f"{sum(loss):.0f}" if plan.is_verdict else f"{np.mean(loss):.2%}" for loss in losses]
        rows.append([step, len(both[0]), *shown, *(f"{sum(run.seconds for run in runs):.1f}" for runs in both)])
    loss = "undecided" if plan.is_verdict else "mean gap"
    return markdown_table(["step", "instances that take it", loss, "without it", "seconds", "without it"], rows)


@cache
def _sample(name: str, data: Path) -> list[Instance]:
    return list(PLANS[name].instances(data))


def _ablated_by_number(name: str, data: Path, number: int) -> dict[str | None, Outcome]:
    """Return the outcomes of one instance. A worker finds it by its number, since it may hold a runtime's session."""

    def measured() -> list[tuple[str | None, tuple]]:
        return [(step, astuple(run)) for step, run in ablated(PLANS[name], None, instance).items()]

    instance = _sample(name, data)[number]
    return {step: Outcome(*run) for step, run in kept("ablation", f"{name} {instance.name} {SECONDS}", measured)}


def ablation(data: Path, unit: float, scratch: Path) -> str:
    tables = []
    with multiprocessing.get_context("fork").Pool() as pool:
        for name, plan in PLANS.items():
            outcomes = pool.map(partial(_ablated_by_number, name, data), range(len(_sample(name, data))), chunksize=1)
            tables.append(f"`{name}`, on {sum(map(bool, outcomes))} instances:\n\n{table(plan, outcomes)}")
    return "\n\n".join(tables)


SECTIONS = (ablation,)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("plan", choices=PLANS)
    parser.add_argument("--steps", type=lambda text: text.split(","), help="leave out only these")
    parser.add_argument("--only", default="", help="take only the instances whose name holds this")
    options = parser.parse_args()
    plan, outcomes = PLANS[options.plan], []
    compile_kernels()
    for instance in (instance for instance in plan.instances(options.data) if options.only in instance.name):
        outcomes.append(found := ablated(plan, options.steps, instance))
        runs = (f"{step or 'all'}: {run.loss:.4g} in {run.seconds:.2f} s" for step, run in found.items())
        print(instance.name, *runs, sep=" | ", flush=True)
    print(table(plan, outcomes))


if __name__ == "__main__":
    main()
