"""Write files and reports so that a crash or a full disk leaves the old content or the new, never a part."""

import contextlib
import os
import shutil
from collections.abc import Callable, Collection, Iterator, Sequence
from pathlib import Path

from nnverify.errors import InputError
from nnverify.names import PathLike

REPORT_CERTIFICATE = "report.cert"
_REPORT_FILES = (
    *("run.json", "results.jsonl", "margins.cert", "report.html", "summary.json", REPORT_CERTIFICATE),
    *("inputs.csv", "radii.csv", "counterexamples.npz", "bounds.csv", "witnesses.npz", "ranges.csv", "changes.csv"),
)
# A new report lies in these subfolders in turn: while it is written, while the old one goes, and while it moves.
_DRAFT, _WRITTEN, _MOVING = ".report.part", ".report.written", ".report.moving"
_FIGURES = (
    "growth",
    "accuracy",
    "methods",
    "margins",
    "counterexamples",
    "intervals",
    "radii",
    "rows",
    "witness",
    "lost",
    "gained",
)


def require_writable(path: PathLike) -> None:
    """Raise unless a file can be written at the path, so that a run fails before its work and not after it."""
    if Path(path).is_dir():
        raise InputError(f"{path}: this is a folder; give the name of a file")
    if not Path(path).parent.is_dir():
        raise InputError(f"{path}: the folder {Path(path).parent} does not exist")
    if not os.access(Path(path).parent, os.W_OK):
        raise InputError(f"{path}: no permission to write there")


def require_replaceable(path: PathLike, kind: str, is_of_kind: Callable[[Path], bool]) -> None:
    """Raise if the output would replace a file that is neither empty nor an earlier output of its kind."""
    try:
        is_taken = Path(path).is_file() and Path(path).stat().st_size > 0 and not is_of_kind(Path(path))
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror or error}") from None
    if is_taken:
        raise InputError(f"{path}: this file exists and is not {kind}, so it is not replaced; choose another name")


def require_apart(outputs: Sequence[PathLike | None], inputs: Sequence[object]) -> None:
    """Raise if an output is also an input or another output, by any name. Inputs that are no paths are passed over."""
    paths = [Path(path) for path in outputs if path is not None]
    for k, path in enumerate(paths):
        for other in (*paths[:k], *(Path(given) for given in inputs if isinstance(given, str | os.PathLike))):
            is_linked = os.path.isfile(path) and os.path.isfile(other) and os.path.samefile(path, other)
            if is_linked or (os.path.realpath(path) == os.path.realpath(other) and not Path(path).is_char_device()):
                raise InputError(f"{path}: this run also reads or writes it as {other}; choose another name")


def report_files(folder: PathLike) -> list[Path]:
    """Return all the files that any report or run may write into its folder."""
    figures = (f"figures/{name}.{suffix}" for name in _FIGURES for suffix in ("pdf", "png"))
    return [Path(folder) / name for name in (*_REPORT_FILES, *figures)]


def require_no_outputs(folder: PathLike, earlier: Collection[Path] = ()) -> None:
    """Raise if a file that a report may write exists, unless it is empty or among those of an `earlier` report."""
    for path in report_files(folder):
        if path not in earlier and os.path.lexists(path) and not (path.is_file() and path.stat().st_size == 0):
            name = path.relative_to(folder)
            raise InputError(f"{folder} already holds a {name} from something else; choose another folder")


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keep other runs out of a folder, which is made if need be. A report that a crash left half moved is finished."""
    from filelock import FileLock, Timeout  # slow to import

    lock = FileLock(folder / ".lock")
    try:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            lock.acquire(blocking=False)
            _settle(folder)
        except Timeout:
            raise InputError(f"{folder}: another run is writing there; wait for it, or choose another folder") from None
        except OSError as error:
            raise InputError(
                f"{folder}: cannot be used as a folder for the report: {error.strerror or error}"
            ) from None
        yield
    finally:
        lock.release()


@contextlib.contextmanager
def replacing_report(folder: Path) -> Iterator[Path]:
    """Yield an empty folder, whose files then all replace those of their names in a `locked` one, or none does.

    An empty file only removes its namesake. The folder itself cannot be swapped, since it may hold other files.
    """
    draft = folder / _DRAFT
    try:
        try:
            (draft / "figures").mkdir(parents=True)
            (folder / "figures").mkdir(exist_ok=True)
            yield draft
            draft.rename(folder / _WRITTEN)
        finally:
            _settle(folder)
    except OSError as error:
        raise InputError(f"{folder}: the report cannot be written: {error.strerror or error}") from None


def _settle(folder: Path) -> None:
    """Drop an unfinished draft, and put a finished one in place. Old and new files never stand side by side."""
    shutil.rmtree(folder / _DRAFT, ignore_errors=True)
    if (folder / _WRITTEN).is_dir():
        for new, old in zip(report_files(folder / _WRITTEN), report_files(folder)):
            if new.exists():
                old.unlink(missing_ok=True)
        (folder / _WRITTEN).rename(folder / _MOVING)
    if (folder / _MOVING).is_dir():
        pairs = zip(report_files(folder / _MOVING), report_files(folder))
        for new, old in sorted(pairs, key=lambda pair: pair[0].suffix == ".html"):  # the page shows that all is there
            if new.exists() and new.stat().st_size:
                shutil.move(new, old)
        shutil.rmtree(folder / _MOVING)


def write_atomically(path: PathLike, content: bytes | str) -> None:
    target = Path(os.path.realpath(path))
    data = content.encode(errors="backslashreplace") if isinstance(content, str) else content
    try:
        if target.exists() and not target.is_file():  # a device or a pipe is written in place
            target.write_bytes(data)
        else:
            _replace(target, data)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror or error}") from None


def _replace(target: Path, data: bytes) -> None:
    draft = target.with_name(f".{target.name}.{os.getpid()}.part")
    try:
        with draft.open("wb") as stream:
            stream.write(data)
            stream.flush()
            os.fsync(stream.fileno())
        draft.replace(target)
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()
