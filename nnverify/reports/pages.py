"""What the reports' folders share: a page with its figures inside, and tables that spreadsheets open safely."""

import base64
import csv
import hashlib
import io
import json
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from nnverify import __version__
from nnverify.certificates.archive import FORMAT
from nnverify.decimals import at_most, range_text, rounded_down, rounded_up
from nnverify.errors import NoCertificateError
from nnverify.names import PathLike
from nnverify.notebooks import strict
from nnverify.reports.figures import Figure, rendered
from nnverify.reports.origin import Origin
from nnverify.shares import interval_text, percentage
from nnverify.storage import REPORT_CERTIFICATE, replacing_report, report_files, write_atomically

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


@dataclass(frozen=True)
class _Proof:
    """The report's certificate, or the `reason` why it has none."""

    name: str = ""
    kilobytes: int = 0
    sha256: str = ""
    check: str = ""
    reason: str = ""


def _written_proof(path: Path, check: str, save_certificate: Callable[[Path], None]) -> _Proof:
    try:
        save_certificate(path)
    except NoCertificateError as error:
        path.touch()
        return _Proof(reason=str(error))
    content = path.read_bytes()
    return _Proof(path.name, math.ceil(len(content) / 1000), hashlib.sha256(content).hexdigest(), check)


@dataclass(frozen=True)
class Report:
    """The contents of a report's folder.

    The page's `template` gets the `summary` and what else is `shown`. A table's first row is its header.
    """

    template: str
    summary: dict[str, Any]
    shown: dict[str, Any]
    figures: dict[str, Figure]
    tables: dict[str, Iterable[Sequence[Any]]]
    arrays: dict[str, dict[str, Any]]
    withdrawn: tuple[str, ...] = ()  # beside its figures, the files of an earlier report that would contradict this one

    def write(self, folder: PathLike, origin: Origin, save_certificate: Callable[[Path], None]) -> None:
        """Replace the report in a folder that the caller has locked."""
        folder, made = Path(folder), datetime.now(UTC).isoformat(timespec="seconds")
        summary = {"format": FORMAT, "version": __version__, "made": made, **self.summary}
        check = origin.check_line(folder / REPORT_CERTIFICATE)
        with replacing_report(folder) as draft:
            for path in report_files(draft):
                if path.parent != draft or path.name in self.withdrawn:
                    path.touch()
            proof = _written_proof(draft / REPORT_CERTIFICATE, check, save_certificate)
            write_atomically(draft / "summary.json", json.dumps(strict(summary), indent=2) + "\n")
            for name, rows in self.tables.items():
                _write_table(draft / f"{name}.csv", rows)
            for name, arrays in self.arrays.items():
                _write_arrays(draft / f"{name}.npz", **arrays)
            _write_page(draft, self.template, self.figures, repeat=origin.repeat, proof=proof, **summary, **self.shown)
            listed = {*report_files(draft), draft / "figures"}
            assert listed.issuperset(draft.rglob("*")), "only the listed files are moved"


def _write_page(folder: Path, template: str, drawn: dict[str, Figure], **values: Any) -> None:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("nnverify.reports", ""), autoescape=True, undefined=jinja2.StrictUndefined
    )
    environment.filters |= {"share": percentage, "interval": interval_text}
    environment.filters |= {"at_most": at_most, "range_text": lambda ends: range_text(*ends)}
    environment.filters |= {"up": rounded_up, "down": rounded_down, "number": lambda value: f"{value:.6g}"}
    page = environment.get_template(template).render(values, images=_written_figures(drawn, folder / "figures"))
    write_atomically(folder / "report.html", page.encode(errors="replace"))


def _written_figures(drawn: dict[str, Figure], folder: Path) -> dict[str, str]:
    """Write each figure as PDF and PNG, and return the PNGs as data URLs."""
    images = {}
    for name, figure in drawn.items():
        write_atomically(folder / f"{name}.pdf", rendered(figure, "pdf"))
        write_atomically(folder / f"{name}.png", png := rendered(figure, "png"))
        images[name] = "data:image/png;base64," + base64.b64encode(png).decode()
    return images


def _write_table(path: Path, rows: Iterable[Sequence[Any]]) -> None:
    """Write a CSV file. A text that a spreadsheet would run as a formula gets an apostrophe before it."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    for row in rows:
        writer.writerow(
            [f"'{cell}" if isinstance(cell, str) and cell.startswith(_FORMULA_STARTS) else cell for cell in row]
        )
    write_atomically(path, text.getvalue().encode(errors="replace"))


def _write_arrays(path: Path, **arrays: Any) -> None:
    content = io.BytesIO()
    np.savez_compressed(content, format=FORMAT, **arrays)
    write_atomically(path, content.getvalue())
