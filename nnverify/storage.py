"""Write files so that a crash or a full disk leaves the old content or the new, never a part."""

import contextlib
import os
from pathlib import Path

from nnverify.errors import InputError

_SHOWN_DIGITS = 16
PathLike = str | os.PathLike[str]


def require_writable(path: PathLike) -> None:
    """Fail before the work, not after it."""
    if Path(path).is_dir():
        raise InputError(f"{path}: this is a folder; give the name of a file")
    if not Path(path).parent.is_dir():
        raise InputError(f"{path}: the folder {Path(path).parent} does not exist")
    if not os.access(Path(path).parent, os.W_OK):
        raise InputError(f"{path}: no permission to write there")


def write_atomically(path: PathLike, content: bytes | str) -> None:
    target = Path(os.path.realpath(path))
    data = content.encode() if isinstance(content, str) else content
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


def short_hash(sha256: str) -> str:
    """As it is printed. A stored one may hold anything, so only letters and digits are shown."""
    return "".join(filter(str.isalnum, sha256[:_SHOWN_DIGITS])) + "..."
