"""Print results to stdout, and progress and notices to stderr."""

import json
import logging
import os
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import click

from nnverify.errors import InputError, ReportError, printable
from nnverify.notebooks import strict
from nnverify.progress import Counted, Progress

if TYPE_CHECKING:
    from nnverify.questions.result import Result

FAILED, BAD_INPUT, UNEXPECTED, INTERRUPTED = 1, 2, 3, 130  # exit statuses


def echo(text: str = "", err: bool = False, nl: bool = True, bold: bool = False) -> None:
    """Print a text with unprintable characters escaped.

    All that a command prints goes through here, since names in a user's files may hold anything.
    """
    stream = sys.stderr if err else sys.stdout
    encoding = getattr(stream, "encoding", None) or "utf-8"
    text = printable(text).encode(encoding, "backslashreplace").decode(encoding)
    try:
        click.echo(click.style(text, bold=True) if bold else text, err=err, nl=nl)
    except BrokenPipeError:
        raise
    except OSError as error:
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())  # or Python would fail on it again as it ends
        if not err:
            raise InputError(f"the standard output cannot be written: {error.strerror or error}") from None


def notify(notices: Iterable[str]) -> None:
    for notice in notices:
        echo(f"Note: {notice}.", err=True)


def print_description(name: str, lines: dict[str, str], is_result: bool = False) -> None:
    """Print the description of a data set as it was read: to stdout if it `is_result`, and otherwise to stderr."""
    width = max(map(len, lines))
    text = "".join(f"\n  {key:{width}}  {value}" for key, value in lines.items())
    echo(f"Read {name}:{text}", err=not is_result)


def answer(
    work: Callable[[Progress], "Result"],
    as_json: bool,
    certificate: str | None,
    folder: str | None = None,
    keep: Callable[[Any], None] = lambda result: None,
) -> "Result":
    """Do the work with a line of progress, and present its result even if the report in `folder` cannot be written.

    `keep` writes any further files of the result. If the result misses its requirement, exit with `FAILED`.
    """

    def present(result: "Result") -> None:
        _print_result(result, as_json)
        keep(result)
        if certificate and result.why_unproved:
            notify([f"no certificate is written, since {result.why_unproved}"])
        elif certificate:
            result.save_certificate(certificate)

    try:
        with progress() as show:
            result = work(show)
    except ReportError as error:
        present(error.result)
        raise
    present(result)
    if folder:
        echo(f"Report: {folder.rstrip('/')}/report.html", err=True)
    if result.requirement is not None:
        echo(str(result.requirement), err=True)
        if not result.requirement.is_met:
            sys.exit(FAILED)
    return result


def _print_result(result: "Result", as_json: bool) -> None:
    notify(result.notices)
    if as_json:
        print_json(result.to_json() | result.requirement_json())
    else:
        if heading := result.heading():
            echo(heading)
        if table := result.table():
            print_table(table.header, table.rows, table.left)
            notify(f"{note}; --json gives all" for note in table.notes)
        if footing := result.footing():
            echo(footing)


@contextmanager
def resumable(folder: str | None) -> Iterator[None]:
    """Tell the user how to resume the run, if Ctrl-C interrupts it."""
    try:
        yield
    except KeyboardInterrupt:
        kept = f"finished inputs are kept in {folder}, and the same command resumes"
        notify([kept if folder else "with --out DIR, a run can be resumed"])
        raise


def print_json(document: dict[str, Any]) -> None:
    echo(json.dumps(strict({"format": 1, **document})))


def print_table(header: Sequence[str], rows: Sequence[Sequence[Any]], left: Sequence[int] = (0,)) -> None:
    """Print aligned columns. No cell is wrapped or shortened, so a bound keeps all its digits in any terminal."""
    cells = [[printable(str(cell)).replace("\n", "\\n") for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells)]
    for number, row in enumerate(cells):
        line = "  ".join(
            cell.ljust(width) if k in left else cell.rjust(width) for k, (cell, width) in enumerate(zip(row, widths))
        )
        echo(line.rstrip(), bold=number == 0)


@contextmanager
def progress() -> Iterator[Progress]:
    """Yield a function that shows a live line of progress on a terminal, unless the steps are logged.

    A `Counted` text moves the bar.
    """
    if not sys.stderr.isatty() or logging.getLogger("nnverify").isEnabledFor(logging.INFO):
        yield lambda text: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, TextColumn, TimeElapsedColumn
    from rich.progress import Progress as Display

    columns = (BarColumn(20), TimeElapsedColumn(), TextColumn("{task.description}", markup=False))
    with Display(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as live:
        task = live.add_task("reading", total=None)

        def show(text: str) -> None:
            done, total = (text.done, text.total) if isinstance(text, Counted) else (None, None)
            live.update(task, description=text, completed=done, total=total)

        yield show
