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
from nnverify.errors import InputError, NoCertificateError
from nnverify.names import PathLike
from nnverify.reports.figures import Figure, rendered
from nnverify.reports.origin import Origin
from nnverify.storage import REPORT_CERTIFICATE, report_files, write_atomically
from nnverify.tables import strict

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


@dataclass(frozen=True)
class _Proof:
    """The report's certificate, or the `reason` why it has none."""

    name: str = ""
    kilobytes: int = 0
    sha256: str = ""
    check: str = ""
    reason: str = ""


def _written_proof(path: Path, origin: Origin, save_certificate: Callable[[Path], None]) -> _Proof:
    try:
        save_certificate(path)
    except NoCertificateError as error:
        path.unlink(missing_ok=True)
        return _Proof(reason=str(error))
    content = path.read_bytes()
    return _Proof(
        path.name, math.ceil(len(content) / 1000), hashlib.sha256(content).hexdigest(), origin.check_line(path)
    )


@dataclass(frozen=True)
class Report:
    """The page's `template` gets the `summary` and what else is `shown`. A table's first row is its header."""

    template: str
    summary: dict[str, Any]
    shown: dict[str, Any]
    figures: dict[str, Figure]
    tables: dict[str, Iterable[Sequence[Any]]]
    arrays: dict[str, dict[str, Any]]
    withdrawn: tuple[str, ...] = ()  # files of an earlier report that would contradict this one

    def write(self, folder: PathLike, origin: Origin, save_certificate: Callable[[Path], None]) -> None:
        folder, made = Path(folder), datetime.now(UTC).isoformat(timespec="seconds")
        summary = {"format": FORMAT, "version": __version__, "made": made, **self.summary}
        proof = _written_proof(folder / REPORT_CERTIFICATE, origin, save_certificate)
        write_atomically(folder / "summary.json", json.dumps(strict(summary), indent=2) + "\n")
        for name, rows in self.tables.items():
            _write_table(folder / f"{name}.csv", rows)
        for name, arrays in self.arrays.items():
            _write_arrays(folder / f"{name}.npz", **arrays)
        for name in self.withdrawn:
            (folder / name).unlink(missing_ok=True)
        _write_page(folder, self.template, self.figures, repeat=origin.repeat, proof=proof, **summary, **self.shown)


def _write_page(folder: Path, template: str, drawn: dict[str, Figure], **values: Any) -> None:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("nnverify.reports", ""), autoescape=True, undefined=jinja2.StrictUndefined
    )
    environment.filters |= {"share": _share, "at_most": at_most, "range_text": lambda ends: range_text(*ends)}
    environment.filters |= {"up": rounded_up, "down": rounded_down, "number": lambda value: f"{value:.6g}"}
    page = environment.get_template(template).render(values, images=_written_figures(drawn, folder / "figures"))
    write_atomically(folder / "report.html", page.encode(errors="replace"))


def _share(count: int, total: int) -> str:
    """Rounded down."""
    return f"{10_000 * count // total / 100:.2f}%" if total else "-"


def _written_figures(drawn: dict[str, Figure], folder: Path) -> dict[str, str]:
    """Returns each as an address that holds the picture itself."""
    try:
        folder.mkdir(exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: cannot be made: {error.strerror}") from None
    images = {}
    for name, figure in drawn.items():
        assert folder / f"{name}.pdf" in report_files(folder.parent), "a folder is cleared only for the listed files"
        write_atomically(folder / f"{name}.pdf", rendered(figure, "pdf"))
        write_atomically(folder / f"{name}.png", png := rendered(figure, "png"))
        images[name] = "data:image/png;base64," + base64.b64encode(png).decode()
    return images


def _write_table(path: Path, rows: Iterable[Sequence[Any]]) -> None:
    """A text that a spreadsheet would run as a formula gets an apostrophe before it."""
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
