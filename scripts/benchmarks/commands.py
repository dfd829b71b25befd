"""Time the commands as whole processes, for the tables of docs/benchmarks.md."""

import re
import statistics
import tempfile
from pathlib import Path

import ablation
import hand_written
import image_networks
import in_process
import local_slopes
import numpy as np
import ordinary_networks
import products
import properties
import questions
import steep_networks
import training_tools
import transformations
from measuring import (
    COSTS,
    ROOT,
    commit,
    compile_kernels,
    kept,
    machine,
    markdown_table,
    replace_section,
    run_command,
    unit_seconds,
)

from nnverify.decimals import rounded_down, rounded_up
from nnverify.readers.data.datasets import read_dataset


def lipschitz(data: Path, unit: float, scratch: Path) -> str:
    np.save(scratch / "image.npy", read_dataset(data / "mnist").values[0] / 255)
    large = "networks/lipschitz_784x500"
    small = "networks/small/net_1_20"
    deep = "vnncomp/mnistfc/mnist-net_256x"
    cases = [
        (large, ""),
        (large, f"--radius 0.1 --center {data / large}_center.npy"),
        ("networks/sdp_nn", "--all-margins"),
        ("networks/mnist_adv_2x100", "--output 7"),
        (f"{deep}2", f"--output 7 --radius 0.03 --center {scratch / 'image.npy'}"),
        (f"{deep}6", "--output 7"),
        ("networks/small/lipsdp_random", "--norm 2 --joint"),
        ("exporters/pytorch04_cifar_deep_kw", ""),
        (small, "--timeout 30"),
        (small, f"--timeout 30 --radius 0.1 --center {data / small}_center.npy"),
    ]
    rows = []
    for model, options in cases:
        run = run_command("lipschitz", data / f"{model}.onnx", *options.split())
        top = max(run.output["bounds"], key=lambda bound: bound["upper"])
        found = [rounded_up(top["upper"]), rounded_down(top["lower"])]
        if "--all-margins" in options:
            listed = np.loadtxt(data / "networks/sdp_nn_margins.csv", delimiter=",", skiprows=1)[:, 2]
            excess = np.max([bound["upper"] for bound in run.output["bounds"]] / listed) - 1
            found = [f"Shor's {excess:+.2%}", ""]
        rows.append([Path(model).name, options.partition(" --center")[0], *found, *run.costs(unit)])
    return markdown_table(["network", "options", "upper", "lower", *COSTS], rows)


def _certified(data: Path, unit: float, cases: list[tuple[str, str]]) -> str:
    rows = []
    for model, options in cases:
        run = run_command("certify", data / f"networks/{model}.onnx", "--data", data / "mnist", *options.split())
        (summary,) = run.output["summary"]
        rows.append([model, options, summary["certified"], summary["undecided"], *run.costs(unit)])
    return markdown_table(["network", "options", "certified", "undecided", *COSTS], rows)


def certify(data: Path, unit: float, scratch: Path) -> str:
    cases = [
        ("sdp_nn", "--eps 0.1 --rows :1000"),
        ("sdp_nn", "--eps 0.1 --rows :1000 --method lipschitz"),
        ("mnist_adv_2x100", "--eps 0.1 --rows :100"),
        ("mnist_nor_2x100", "--eps 0.03 --rows :100"),
        ("mnist_lpd_2x100", "--eps 0.1 --rows :100"),
        ("mnist_adv_2x100", "--eps 1 --norm 2 --no-clip --rows :100"),
    ]
    return _certified(data, unit, cases)


def scaling(data: Path, unit: float, scratch: Path) -> str:
    cases = [("mnist_nor_2x100", f"--eps 0.03 --rows :1000 --jobs {jobs}") for jobs in (1, 2)]
    return _certified(data, unit, [*cases, ("sdp_nn", "--eps 0.1")])


def branching(data: Path, unit: float, scratch: Path) -> str:
    cases = [
        ("sdp_nn", "--eps 0.1 --rows :1000 --timeout 10"),
        ("mnist_adv_2x100", "--eps 0.1 --rows :100 --timeout 10"),
    ]
    return _certified(data, unit, cases)


def certificates(data: Path, unit: float, scratch: Path) -> str:
    cases = [
        ("lipschitz", "lipschitz_784x500", [], []),
        ("certify", "sdp_nn", ["--data", data / "mnist", "--eps", 0.1, "--rows", ":1000"], []),
        ("lipschitz", "small/net_1_40", [], ["--exact"]),
    ]
    rows, file = [], scratch / "certificate"
    for command, name, options, flags in cases:
        found = run_command(command, model := data / f"networks/{name}.onnx", *options, "--certificate", file)
        checked = run_command("check", file, "--model", model, *flags)
        assert checked.output["accepted"]
        size = f"{file.stat().st_size / 1000:,.0f}"
        rows.append([" ".join([command, name, *flags]), size, f"{found.seconds:.1f}", *checked.costs(unit)])
    return markdown_table(["certificate", "kB", "seconds to find", "to check", *COSTS[1:]], rows)


def tables(data: Path, unit: float, scratch: Path) -> str:
    digits = read_dataset(data / "mnist" / "train-images-idx3-ubyte.gz")
    cells = np.column_stack([digits.labels, digits.values.reshape(len(digits.values), -1)])
    header = ",".join(["label", *(f"pixel{k}" for k in range(cells.shape[1] - 1))])
    rows, file = [], scratch / "digits.csv"
    for count, selection in ((6000, ":"), (60_000, ":"), (60_000, ":10")):
        np.savetxt(file, cells[:count], "%d", ",", header=header, comments="")
        rows.append([f"{count:,}", selection, *run_command("info", file, "--rows", selection).costs(unit)])
    return markdown_table(["rows in the file", "`--rows`", *COSTS], rows)


_PAGES = {"methods": "docs/methods.md", "images": "reports/benchmarks.md"}
_OWN_SECTIONS = (lipschitz, certify, scaling, branching, certificates, tables)
_OTHER_SCRIPTS = (
    ablation,
    ordinary_networks,
    steep_networks,
    local_slopes,
    image_networks,
    transformations,
    properties,
    products,
    questions,
    in_process,
    hand_written,
    training_tools,
)
_OTHER_SECTIONS = [section for script in _OTHER_SCRIPTS for section in script.SECTIONS]
SECTIONS = {section.__name__: section for section in (*_OWN_SECTIONS, *_OTHER_SECTIONS)}


def _origin(page: str) -> str:
    """Return the sentences that say where the tables of a page were measured, from their hidden stamps."""
    stamps = {name: stamp for stamp, name in re.findall(r"<!-- measured (.*) -->\n<!-- (\w+) -->", page)}
    usual = statistics.mode(stamps.values())
    others = (f" The job `{name}` ran {stamp}." for name, stamp in stamps.items() if stamp != usual)
    return f"The figures were measured {usual}.{''.join(others)}"


def write_section(name: str, data: Path) -> None:
    def measured() -> str:
        compile_kernels()
        with tempfile.TemporaryDirectory() as scratch:
            table = SECTIONS[name](data, unit_seconds(), Path(scratch))
        return f"{table}\n\n<!-- measured at commit {commit()}, on {machine()} -->"

    page = ROOT / _PAGES.get(name, "docs/benchmarks.md")
    replace_section(page, name, kept("sections", name, measured))
    replace_section(page, "origin", _origin(page.read_text()))
