"""The networks on which verifiers are compared, for `run.py`."""

import csv
import statistics
import time
import tracemalloc
from dataclasses import dataclass
from fractions import Fraction
from functools import partial
from pathlib import Path

import numpy as np
from measuring import ROOT, Run, is_whole, kept, markdown_table, run_command

import nnverify
from nnverify.certificates.claims.robustness import margin_layers
from nnverify.cores import one_thread
from nnverify.deadlines import Deadline
from nnverify.network.graph import Network
from nnverify.network.regions import region_around
from nnverify.proof.crown import NeuronBounds
from nnverify.prover.query import Query
from nnverify.prover.steps import bounding
from nnverify.readers.data.datasets import read_dataset
from nnverify.reports import figures
from nnverify.solvers import costs
from nnverify.solvers.passes import Passes
from nnverify.solvers.sweeps.dual import Dual, Padding
from nnverify.solvers.sweeps.proving import Goal, attempt
from nnverify.solvers.sweeps.range_cuts import CutRelaxation, CutSweeps

IMAGES, SAMPLED_IMAGES, TIMEOUT = 200, 100, 20
PUBLISHED_SECONDS = {"mnist_cnn_a_adv": 6.39, "cifar_cnn_a_adv": 3.08, "cifar_cnn_a_mix": 7.45}  # its Table 4


@dataclass(frozen=True)
class Case:
    network: str
    data: str
    radius: str
    norm: str = "inf"
    is_clipped: bool = True
    published: tuple[tuple[str, float], ...] = ()  # other verifiers, and the percentage that each has certified

    def run(self, data: Path, *options: object) -> Run:
        folder = data / "benchmarks"
        clip = ["--clip", 0, 1] if self.is_clipped else ["--no-clip"]
        files = [folder / f"{self.network}.onnx", "--data", folder / f"{self.data}.npz"]
        return run_command("certify", *files, "--eps", self.radius, "--norm", self.norm, *clip, *options)


CASES = {
    case.network: case
    for case in (
        Case("cifar_cnn_a_mix", "cifar_sdp200", "2/255", published=(("beta-CROWN", 42.0), ("BICCOS", 48.0))),
        Case("cifar_cnn_a_adv", "cifar_sdp200", "2/255", published=(("beta-CROWN", 45.5), ("BICCOS", 48.5))),
        Case("mnist_cnn_a_adv", "mnist_sdp200", "0.3", published=(("beta-CROWN", 71.0), ("BICCOS", 76.0))),
        Case("eran_mnist_conv_small", "mnist_eran1000", "0.12"),
        Case("eran_mnist_6x100", "mnist_eran1000", "0.026"),
        Case("eran_mnist_9x100", "mnist_eran1000", "0.026"),
        Case("sdpcrown_mnist_mlp", "mnist_sdp200", "1", norm="2", published=(("SDP-CROWN", 32.5), ("BM-Full", 53.0))),
        Case("sdpcrown_mnist_convsmall", "mnist_sdp200", "0.3", norm="2", published=(("SDP-CROWN", 81.5),)),
        Case(
            "sdpcrown_cifar_cnn_c",
            "cifar_sdp200",
            "24/255",
            norm="2",
            is_clipped=False,
            published=(("SDP-CROWN", 42.5),),
        ),
        Case(
            "sdpcrown_cifar_cnn_a",
            "cifar_sdp200",
            "24/255",
            norm="2",
            is_clipped=False,
            published=(("SDP-CROWN", 49.0),),
        ),
    )
}


def _counts(run: Run) -> list[object]:
    (summary,) = run.output["summary"]
    return [summary["certified"], summary["undecided"], f"{run.seconds:.0f}"]


@dataclass(frozen=True)
class Counted:
    case: Case
    images: int
    certified: int
    undecided: int
    seconds: float


def _counted(data: Path, case: Case, count: int, folder: Path) -> list[float]:
    run = case.run(data, "--rows", f":{count}", "--timeout", TIMEOUT, "--out", folder)
    _require_agreement(data, case, folder)
    (summary,) = run.output["summary"]
    return [summary["certified"], summary["undecided"], run.seconds]


def images(data: Path, unit: float, scratch: Path) -> str:
    """Draws the plot, and returns the table."""
    counted = []
    for name, case in CASES.items():
        count = IMAGES if case.published or is_whole() else SAMPLED_IMAGES
        found = kept("images", f"{name} {count} {TIMEOUT}", partial(_counted, data, case, count, scratch / name))
        counted.append(Counted(case, count, *found))
    _draw([one for one in counted if one.case.published])
    rows = [
        [one.case.network, f"l-{one.case.norm}, {one.case.radius}", one.images]
        + [f"{count / one.images:.1%}" for count in (one.certified, one.undecided)]
        + [f"{one.seconds / one.images:.2f}", "; ".join(f"{tool} {ratio:.1f}%" for tool, ratio in one.case.published)]
        + [PUBLISHED_SECONDS.get(one.case.network, "")]
        for one in counted
    ]
    header = ["network", "radius", "images", "certified", "undecided", "mean seconds"]
    return markdown_table([*header, "published", "Clip-and-Verify's mean seconds"], rows)


def _draw(counted: list[Counted]) -> None:
    axes = figures.new_axes(f"share of the {IMAGES} images, %", "", (7.5, 4.4))
    places, height = np.arange(len(counted)), 0.38
    ours = np.array([100 * one.certified / IMAGES for one in counted])
    undecided = [100 * one.undecided / IMAGES for one in counted]
    theirs = [max(ratio for _, ratio in one.case.published) for one in counted]
    axes.barh(places - height / 2, ours, height, color=figures.COLOURS[0], label="nnverify, two CPU cores")
    axes.barh(places - height / 2, undecided, height, ours, color=figures.COLOURS[4], alpha=0.5, label="undecided")
    axes.barh(places + height / 2, theirs, height, color=figures.COLOURS[1], label="best published in the table")
    axes.set(yticks=places, yticklabels=[one.case.network for one in counted], xlim=(0, 100))
    axes.invert_yaxis()
    axes.grid(False, axis="y")
    axes.legend(frameon=False, ncols=3, loc="lower center", bbox_to_anchor=(0.4, 1))
    (ROOT / "reports" / "benchmarks.png").write_bytes(figures.rendered(axes.figure, "png"))


def _require_agreement(data: Path, case: Case, run_folder: Path) -> None:
    """With the verdicts that other verifiers have logged."""
    with (data / "benchmarks" / "sdp200_verdicts.csv").open() as stream:
        known = {row["row"]: row["known"] for row in csv.DictReader(stream) if row["network"] == case.network}
    with (run_folder / "inputs.csv").open() as stream:
        for row in csv.DictReader(stream):
            pair = row["verdict"], known.get(row["index"])
            if pair == ("certified", "not-robust"):
                raise SystemExit(f"{case.network}, row {row['index']}: certified, but logged as not robust")
            if pair == ("falsified", "robust"):  # a counterexample is proved and replayed, so the log is at fault
                print(f"{case.network}, row {row['index']}: logged as robust, but it has a counterexample")


@dataclass(frozen=True)
class Baseline:
    """A recorded run of beta-CROWN, on one CPU thread with 20 s an image."""

    network: str
    images: int
    certified: int
    undecided: int
    seconds: int


BASELINES = (
    Baseline("cifar_cnn_a_mix", images=30, certified=14, undecided=3, seconds=105),
    Baseline("mnist_cnn_a_adv", images=15, certified=9, undecided=2, seconds=82),
    Baseline("eran_mnist_6x100", images=15, certified=5, undecided=8, seconds=164),
)


def beta_crown(data: Path, unit: float, scratch: Path) -> str:
    rows = []
    for other in BASELINES:
        run = CASES[other.network].run(data, "--rows", f":{other.images}", "--jobs", 1)
        ours = "{}, {} in {} s".format(*_counts(run))
        rows.append([other.network, other.images, ours, f"{other.certified}, {other.undecided} in {other.seconds} s"])
    return markdown_table(["network", "images", "nnverify: certified, undecided", "beta-CROWN"], rows)


def oval21(data: Path, unit: float, scratch: Path) -> str:
    folder = data / "vnncomp_wide"
    with (folder / "verdicts.csv").open() as stream:
        instances = [row for row in csv.DictReader(stream) if row["benchmark"] == "oval21"]
    runs = [run_command("verify", folder / row["onnx"], folder / row["vnnlib"], "--timeout", 30) for row in instances]
    right = sum(run.output["verdict"] == row["verdict"] for run, row in zip(runs, instances))
    ours = [run.seconds for run in runs]
    theirs = [float(row["abcrown_seconds"]) for row in instances]
    decided = sum(row["abcrown_result"] == row["verdict"] for row in instances)
    median = statistics.median(ours)
    rows = [
        ["nnverify", len(instances), right, f"{median:.1f} ({median / unit:.0f} units)", f"{max(ours):.1f}"],
        [
            "alpha-beta-CROWN, on a GPU",
            len(instances),
            decided,
            f"{statistics.median(theirs):.1f}",
            f"{max(theirs):.1f}",
        ],
    ]
    return markdown_table(["tool", "instances", "decided", "median seconds", "most seconds"], rows)


def _query(network: Network, point: np.ndarray, radius: float, euclidean: bool = False) -> Query:
    """Return a query with CROWN ranges, and one group for all margins of the predicted class."""
    layers = margin_layers(network, int(network(point[None]).argmax()))
    region = region_around(point, radius, "2" if euclidean else "inf", (0, 1))
    passes = Passes(layers, network.input_size)
    query = Query(layers, passes, region, [np.arange(layers[-1].size)], judge=lambda point: None, seed=0)
    bounding.linear(query, Deadline())
    return query


def first_query(data: Path, case: Case, widening: float = 1) -> Query:
    network = nnverify.load(data / "benchmarks" / f"{case.network}.onnx")
    point = read_dataset(data / "benchmarks" / f"{case.data}.npz").values[0].ravel().astype(float)
    return _query(network, point, widening * float(Fraction(case.radius)))


_TIMED_SWEEPS = 48
_SAFE_PADDING = Padding(0.1, 0.01)


def _swept(query: Query) -> tuple[CutSweeps, float]:
    """Return the sweeps of a query, and the seconds for one sweep of one margin."""
    relaxation = CutRelaxation(query.passes, query.bounds, query.layers[-1])
    relaxation.sweeps(0).run(1, Deadline())  # this loads the kernels
    sweeps = relaxation.sweeps(0)
    began = time.perf_counter()
    sweeps.run(_TIMED_SWEEPS, Deadline())
    return sweeps, (time.perf_counter() - began) / _TIMED_SWEEPS


def _proof_seconds(query: Query, sweeps: CutSweeps) -> float:
    goal, times = Goal(query.bounds, query.layers[-1][np.array([0])]), []
    for _ in range(2):  # the first makes tables that all proofs share
        began = time.perf_counter()
        with np.errstate(all="ignore"):
            assert attempt(Dual(sweeps), goal, _SAFE_PADDING, 0.0, np.inf, Deadline()).bound < np.inf
        times.append(time.perf_counter() - began)
    return min(times)


def stretched(data: Path, unit: float, scratch: Path) -> str:
    import torch
    from torch import nn

    rows = []
    for width in (32, 320, 3200):
        torch.manual_seed(0)
        convolutions = [nn.Conv2d(3, 16, 4, 2, 1), nn.ReLU(), nn.Conv2d(16, 32, 4, 2, 1), nn.ReLU(), nn.Flatten()]
        model = nn.Sequential(*convolutions, nn.Linear(64 * width, 100), nn.ReLU(), nn.Linear(100, 10))
        network = nnverify.load(model, (3, 32, width))
        with one_thread():
            query = _query(network, np.random.default_rng(0).random(network.input_size), 2 / 255)
            seconds = _swept(query)[1]
            proof = _proof_seconds(query, _swept(query)[0])
            tracemalloc.start()
            _proof_seconds(query, _swept(query)[0])
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
        sizes = [f"{query.size.neurons:,}", f"{sum(query.size.unstable):,}"]
        rows.append([f"32x{width}", *sizes, f"{1000 * seconds:.2f}", f"{1000 * proof:.0f}", f"{peak / 2**20:.0f}"])
    return markdown_table(["image", "neurons", "unstable", "ms a sweep", "ms a proof", "MB of arrays"], rows)


def steps(data: Path, unit: float, scratch: Path) -> str:
    """Each time stands beside the cost model's count, turned into a time."""
    rows = []
    for name in ("cifar_cnn_a_mix", "mnist_cnn_a_adv", "eran_mnist_conv_small", "eran_mnist_6x100"):
        with one_thread():
            query = first_query(data, CASES[name])
            began = time.perf_counter()
            NeuronBounds.of(query.layers, query.region.outer)
            ranges = time.perf_counter() - began
            sweeps, sweep = _swept(query)
            proof = _proof_seconds(query, sweeps)
        counts = costs.linear_ranges(query.size), costs.cut_sweep(query.size), costs.cut_proof(query.size)
        pairs = zip((ranges, sweep, proof), counts)
        cells = [f"{1000 * measured:.3g} ({1000 * count / costs.PER_SECOND:.3g})" for measured, count in pairs]
        rows.append([name, f"{sum(query.size.unstable):,}", *cells])
    return markdown_table(["network", "unstable", "linear ranges, ms", "one sweep, ms", "one proof, ms"], rows)


SECTIONS = (images, beta_crown, oval21, stretched, steps)
