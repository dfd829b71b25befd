"""Write files so that a crash or a full disk leaves the old content or the new, never a part."""

import contextlib
import os
from collections.abc import Callable, Collection, Sequence
from pathlib import Path

from nnverify.errors import InputError
from nnverify.names import PathLike

REPORT_CERTIFICATE = "report.cert"
_REPORT_FILES = (
    *("run.json", "results.jsonl", "margins.cert", "summary.json", "report.html", REPORT_CERTIFICATE),
    *("inputs.csv", "radii.csv", "counterexamples.npz", "bounds.csv", "witnesses.npz", "ranges.csv"),
)
_FIGURES = ("accuracy", "methods", "margins", "counterexamples", "intervals", "radii", "rows", "witness")


def require_writable(path: PathLike) -> None:
    """Fail before the work, not after it."""
    if Path(path).is_dir():
        raise InputError(f"{path}: this is a folder; give the name of a file")
    if not Path(path).parent.is_dir():
        raise InputError(f"{path}: the folder {Path(path).parent} does not exist")
    if not os.access(Path(path).parent, os.W_OK):
        raise InputError(f"{path}: no permission to write there")


def require_replaceable(path: PathLike, kind: str, is_of_kind: Callable[[Path], bool]) -> None:
    """An output may take the place only of an empty file, or of an earlier output of its kind."""
    try:
        is_taken = Path(path).is_file() and Path(path).stat().st_size > 0 and not is_of_kind(Path(path))
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror or error}") from None
    if is_taken:
        raise InputError(f"{path}: this file exists and is not {kind}, so it is not replaced; choose another name")


def require_apart(outputs: Sequence[PathLike | None], inputs: Sequence[object]) -> None:
    """No output may be an input or another output, by any name. Inputs that are no paths are passed over."""
    paths = [Path(path) for path in outputs if path is not None]
    for k, path in enumerate(paths):
        for other in (*paths[:k], *(Path(one) for one in inputs if isinstance(one, str | os.PathLike))):
            is_linked = os.path.isfile(path) and os.path.isfile(other) and os.path.samefile(path, other)
            if is_linked or (os.path.realpath(path) == os.path.realpath(other) and not Path(path).is_char_device()):
                raise InputError(f"{path}: this run also reads or writes it as {other}; choose another name")


def report_files(folder: PathLike) -> list[Path]:
    """All that any report or run may write into its folder."""
    figures = (f"figures/{name}.{suffix}" for name in _FIGURES for suffix in ("pdf", "png"))
    return [Path(folder) / name for name in (*_REPORT_FILES, *figures)]


def require_no_outputs(folder: PathLike, own: Collection[Path] = ()) -> None:
    """Of the files that a report may write, only empty ones and those of an earlier report, its `own`, may exist."""
    for path in report_files(folder):
        if path not in own and os.path.lexists(path) and not (path.is_file() and path.stat().st_size == 0):
            name = path.relative_to(folder)
            raise InputError(f"{folder} already holds a {name} from something else; choose another folder")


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
