"""Read a user's file within size limits, unpacking gzip and decoding text."""

import gzip
import io
import math
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from nnverify.errors import InputError, TooLargeError
from nnverify.memory import megabytes
from nnverify.names import PathLike

MAX_BYTES = 2**31 - 1
_PICKLES = (".pt", ".pth", ".ckpt", ".pkl", ".pickle", ".joblib")
_PICKLE_STARTS = (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05")
_MOST_COMPRESSION = 1100  # deflate packs at most 1032 to 1
_HELD_BYTES = 2**29  # the most that is unpacked into memory before the size is known
# The statistics of prose misjudge numbers: they reject a Unicode minus in UTF-8. So they only rank the byte orders of
# UTF-16, and an empty sample turns them off otherwise. Latin-1 takes the five bytes that code page 1252 lacks.
_WIDE: dict[str, Any] = {"cp_isolation": ["utf_16", "utf_32", "utf_16_le", "utf_16_be"], "threshold": math.inf}
_NARROW: dict[str, Any] = {"cp_isolation": ["utf_8", "utf_16", "cp1252", "latin_1"], "steps": 1, "chunk_size": 0}


@contextmanager
def errors_after(place: str) -> Iterator[None]:
    """Put the place, such as "data.csv:", in front of the message of any `InputError`."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"{place} {error}") from error.__cause__


def require_unpacked_size(path: PathLike, size: int, limit: int = MAX_BYTES, advice: str = "") -> None:
    if size > limit:
        raise TooLargeError(f"{path}: unpacked, it is past the limit of {megabytes(limit)}{advice}")


def suffix_of(path: PathLike) -> str:
    """Return the suffix in lower case, before any .gz."""
    return Path(Path(path).name.lower().removesuffix(".gz")).suffix


def is_pickle(content: bytes, path: PathLike) -> bool:
    return suffix_of(path) in _PICKLES or content.startswith(_PICKLE_STARTS)


def read_bytes(path: PathLike, limit: int = MAX_BYTES) -> bytes:
    """Return the content of a file, which must not be empty. Gzip is recognised by content, not by name."""
    try:
        if Path(path).stat().st_size > limit:
            raise TooLargeError(f"{path}: the file is past the limit of {megabytes(limit)}")
        content = Path(path).read_bytes()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror or error}") from None
    if content[:2] == b"\x1f\x8b":
        content = _unpacked(path, content, limit)
    if not content:
        raise InputError(f"{path}: the file is empty")
    return content


def _unpacked(path: PathLike, content: bytes, limit: int) -> bytes:
    """Unpack gzip data. A large content is measured first, so that one past the limit never fills the memory."""
    try:
        with gzip.GzipFile(fileobj=io.BytesIO(content)) as stream:
            held = min(limit, _HELD_BYTES, len(content) * _MOST_COMPRESSION)
            if len(unpacked := stream.read(held + 1)) <= held:
                return unpacked
            del unpacked
            require_unpacked_size(path, stream.seek(limit + 1), limit)
        return gzip.decompress(content)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path}: the gzip data is damaged or cut short ({error})") from None


def read_text(path: PathLike, limit: int = MAX_BYTES) -> str:
    return decoded(read_bytes(path, limit), path)


def decoded(content: bytes, path: PathLike) -> str:
    """Decode UTF-8, UTF-16, UTF-32 or a Windows code page, and turn all line ends into line feeds."""
    from charset_normalizer import from_bytes  # here, since a run that reads no text need not wait for it

    # Without the zero bytes of digits and line ends, a short file in a code page would pass for UTF-16.
    match = from_bytes(content, preemptive_behaviour=False, **(_WIDE if 0 in content else _NARROW)).best()
    if match is None or "\0" in (text := str(match)):
        raise InputError(f"{path}: this is not a text file")
    return text.replace("\r\n", "\n").replace("\r", "\n")
