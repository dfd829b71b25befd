"""Write every table of docs/ and reports/. Use an idle machine.

Each result is kept in build/benchmarks/ under its commit and its time limit, so a stopped run resumes.
"""

import argparse
import os
from collections.abc import Callable
from functools import partial
from pathlib import Path

import commands
import mnist_reports
import papers
import vnncomp
from measuring import WHOLE

JOBS: dict[str, Callable[[Path], None]] = {
    **{name: partial(commands.write_section, name) for name in commands.SECTIONS},
    "vnncomp": vnncomp.write_report,
    "mnist": mnist_reports.write_reports,
    "papers": papers.write_report,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that docs/benchmarks.md describes")
    parser.add_argument("jobs", nargs="*", help=f"some of {', '.join(JOBS)}; by default all")
    parser.add_argument("--whole", action="store_true", help="run everything, where a sample is the default")
    options = parser.parse_args()
    if unknown := set(options.jobs) - set(JOBS):
        parser.error(f"there is no job {min(unknown)}")
    if options.whole:
        os.environ[WHOLE] = "1"
    for name in options.jobs or JOBS:
        print(name, flush=True)
        JOBS[name](options.data.resolve())


if __name__ == "__main__":
    main()
