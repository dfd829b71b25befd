"""What the reports' folders share: a page with its figures inside, and tables that spreadsheets open safely."""

import base64
import csv
import io
import json
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from nnverify import __version__
from nnverify.certificates.archive import FORMAT
from nnverify.decimals import at_most, range_text, rounded_down, rounded_up
from nnverify.errors import InputError
from nnverify.names import PathLike
from nnverify.reports.figures import Figure, rendered
from nnverify.storage import report_files, require_no_outputs, write_atomically

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


@dataclass(frozen=True)
class Report:
    """The page's `template` gets the `summary` and what else is `shown`. A table's first row is its header."""

    template: str
    summary: dict[str, Any]
    shown: dict[str, Any]
    figures: dict[str, Figure]
    tables: dict[str, Iterable[Sequence[Any]]]
    arrays: dict[str, dict[str, Any]]

    def write(self, folder: PathLike) -> None:
        folder, summary = Path(folder), {"format": FORMAT, "version": __version__, **self.summary}
        write_atomically(folder / "summary.json", json.dumps(summary, indent=2) + "\n")
        for name, rows in self.tables.items():
            _write_table(folder / f"{name}.csv", rows)
        for name, arrays in self.arrays.items():
            _write_arrays(folder / f"{name}.npz", **arrays)
        _write_page(folder, self.template, self.figures, **summary, **self.shown)


def require_own_folder(folder: PathLike, command: str) -> None:
    """For a report without a journal. It may replace an earlier one of the same command."""
    folder = Path(folder)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        summary = folder / "summary.json"
        is_own = summary.exists() and json.loads(summary.read_bytes())["command"] == command
    except OSError as error:
        raise InputError(f"{folder}: cannot be used as a folder for the report: {error.strerror}") from None
    except (ValueError, TypeError, KeyError):
        is_own = False
    require_no_outputs(folder, [path for path in report_files(folder) if is_own and path.name != "run.json"])


def _write_page(folder: Path, template: str, drawn: dict[str, Figure], **values: Any) -> None:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("nnverify.reports", ""), autoescape=True, undefined=jinja2.StrictUndefined
    )
    environment.filters |= {"share": _share, "at_most": at_most, "range_text": lambda ends: range_text(*ends)}
    environment.filters |= {"up": rounded_up, "down": rounded_down}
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
