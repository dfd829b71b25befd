"""Read a user's file within size limits, unpacking gzip and decoding text."""

import codecs
import gzip
import io
import zlib
from pathlib import Path

from nnverify.errors import InputError, TooLargeError
from nnverify.memory import megabytes
from nnverify.names import PathLike

MAX_BYTES = 2**31 - 1
PICKLE_STARTS = (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05")
_MOST_COMPRESSION = 1100  # deflate packs at most 1032 to 1
_HELD_BYTES = 2**29  # a larger content is counted before it is held
_SAMPLED_BYTES = 200


def read_bytes(path: PathLike, limit: int = MAX_BYTES) -> bytes:
    """The content of a file that must not be empty. Gzip is recognised by content, not by name."""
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
    try:
        with gzip.GzipFile(fileobj=io.BytesIO(content)) as stream:
            held = min(limit, _HELD_BYTES, len(content) * _MOST_COMPRESSION)
            if len(unpacked := stream.read(held + 1)) <= held:
                return unpacked
            del unpacked
            if stream.seek(limit + 1) > limit:
                raise TooLargeError(f"{path}: unpacked, it is past the limit of {megabytes(limit)}")
        return gzip.decompress(content)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path}: the gzip data is damaged or cut short ({error})") from None


def read_text(path: PathLike, limit: int = MAX_BYTES) -> str:
    return decoded(read_bytes(path, limit), path)


def decoded(content: bytes, path: PathLike) -> str:
    """Text in UTF-8, UTF-16, UTF-32 or a Windows code page, with line ends made plain."""
    if content[:4] in (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE):
        encodings = ["utf-32"]
    elif content[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE):
        encodings = ["utf-16"]
    elif content[:_SAMPLED_BYTES].count(0) > min(len(content), _SAMPLED_BYTES) / 3:
        encodings = ["utf-16-be" if content[0] == 0 else "utf-16-le"]
    else:
        encodings = ["utf-8-sig", "cp1252", "latin-1"]
    for encoding in encodings:
        try:
            text = content.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return text.replace("\r\n", "\n").replace("\r", "\n")
    raise InputError(f"{path}: this is not a text file")
