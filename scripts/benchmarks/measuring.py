"""What the benchmarks share: the unit of time, whole-process measurements, kept results, and tables."""

import contextlib
import hashlib
import itertools
import json
import os
import platform
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import psutil

import nnverify
from nnverify.storage import write_atomically

ROOT = Path(__file__).parent.parent.parent
WHOLE = "NNVERIFY_WHOLE_BENCHMARKS"
COSTS = ["seconds", "units", "MB"]


def unit_seconds() -> float:
    """One 2000 x 2000 float64 matrix product on all cores."""
    matrix = np.random.default_rng(0).random((2000, 2000))
    times = []
    for _ in range(7):
        began = time.perf_counter()
        matrix @ matrix
        times.append(time.perf_counter() - began)
    return float(np.median(times))


def compile_kernels() -> None:
    """Compile and load the kernels, so that no measurement includes that."""
    nnverify.lipschitz(ROOT / "models/mnist_small.onnx", output=0, witness=False)


def machine() -> str:
    info = Path("/proc/cpuinfo")
    name = re.search(r"model name\s*: (.*)", info.read_text() if info.exists() else "")
    processor = re.sub(r"\(R\)|\(TM\)| Processor", "", name[1]) if name else platform.machine()
    return f"a {os.cpu_count()}-core {processor} machine"


@cache
def commit() -> str:
    """The last one that changed the package which is measured."""
    git = ["git", "-C", str(Path(nnverify.__file__).parent)]
    name, changes = (
        subprocess.run([*git, *words, "--", "."], capture_output=True, text=True, check=True).stdout.strip()
        for words in (["log", "-1", "--format=%h"], ["diff", "HEAD"])
    )
    return f"{name}-changed-{hashlib.sha256(changes.encode()).hexdigest()[:6]}" if changes else name


def is_whole() -> bool:
    """Whether to run everything, where a sample is the default. Worker processes see it too."""
    return WHOLE in os.environ


def work_folder() -> Path:
    folder = ROOT / "build" / "benchmarks" / f"{commit()}{'-whole' if is_whole() else ''}"
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def kept(job: str, key: str, measure: Callable[[], Any]) -> Any:
    """Measured once for each commit. The `key` must hold all else that it depends on, such as a time limit."""
    file = work_folder() / job / f"{hashlib.sha256(key.encode()).hexdigest()[:16]}.json"
    if not file.exists():
        file.parent.mkdir(exist_ok=True)
        write_atomically(file, json.dumps({"key": key, "value": measure()}))
    return json.loads(file.read_text())["value"]


def signature(job: str) -> str:
    line = f"python scripts/benchmarks/run.py DATA {job}{' --whole' if is_whole() else ''}"
    return f"`{line}` wrote this page at commit {commit()}, on {machine()}."


@dataclass(frozen=True)
class Run:
    output: dict[str, Any]
    seconds: float
    megabytes: float  # the peak over the process and its workers

    def costs(self, unit: float) -> list[str]:
        return [f"{self.seconds:.1f}", f"{self.seconds / unit:.0f}", f"{self.megabytes:.0f}"]


def run_command(*arguments: object) -> Run:
    """Run nnverify in a process of its own."""
    with tempfile.TemporaryFile() as output:
        began, peak = time.perf_counter(), 0
        process = psutil.Popen(
            [sys.executable, "-m", "nnverify", *map(str, arguments), "--json"], stdout=output, stderr=subprocess.DEVNULL
        )
        parts, looks = [process], itertools.count()
        while process.poll() is None:
            with contextlib.suppress(psutil.Error):  # it may just have ended
                if next(looks) % 10 == 0:  # listing the children takes time from what is measured
                    parts = [process, *process.children()]
                peak = max(peak, sum(part.memory_info().rss for part in parts))
            time.sleep(0.05)
        seconds = time.perf_counter() - began
        output.seek(0)
        return Run(json.load(output), seconds, peak / 2**20)


def markdown_table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> str:
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in (header, ["---"] * len(header), *rows))


def replace_section(page: Path, name: str, text: str) -> None:
    """Put the text between the page's two markers of this name."""
    before, _, after = page.read_text().split(marker := f"<!-- {name} -->")
    page.write_text(f"{before}{marker}\n{text}\n{marker}{after}")
