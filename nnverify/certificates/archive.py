"""The certificate file: a zip archive of one JSON document and one block of array data. Never a pickle."""

import io
import json
import math
import zipfile
import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from nnverify.errors import InputError, TooLargeError
from nnverify.storage import PathLike, write_atomically

FORMAT = 1
MAX_DOCUMENT, MAX_ARRAYS = 2**28, 2**31
_TYPES = ("<f8", "<f4", "<i8", "|u1", "|b1")


def packed(value: Any) -> tuple[Any, bytes]:
    """A JSON value in which each array has become {"array": [type, offset, *shape]}, and the arrays' bytes."""
    data, seen = io.BytesIO(), {}

    def plain(item: Any) -> Any:
        if isinstance(item, np.ndarray):
            if id(item) not in seen:
                array = item.astype("<i8" if item.dtype.kind == "i" else item.dtype.newbyteorder("<"))
                seen[id(item)] = item, {"array": [array.dtype.str, data.tell(), *array.shape]}
                data.write(array.tobytes() + bytes(-array.nbytes % 8))
            return seen[id(item)][1]
        if isinstance(item, dict):
            return {key: plain(entry) for key, entry in item.items()}
        if isinstance(item, list | tuple):
            return [plain(entry) for entry in item]
        return item.item() if isinstance(item, np.generic) else item

    return plain(value), data.getvalue()


def unpacked(value: Any, data: bytes) -> Any:
    """Raises ValueError for an array that the data does not hold."""
    if isinstance(value, list):
        return [unpacked(entry, data) for entry in value]
    if not isinstance(value, dict):
        return value
    if "array" not in value:
        return {key: unpacked(entry, data) for key, entry in value.items()}
    kind, offset, *shape = value["array"]
    if (
        kind not in _TYPES
        or min([offset, *shape]) < 0
        or offset + math.prod(max(n, 1) for n in shape) * int(kind[2:]) * all(shape) > len(data)
    ):
        raise ValueError(f"an array of shape {shape} is larger than the data that the file holds")
    if max(shape, default=0) > MAX_ARRAYS:
        raise ValueError(f"an array of shape {shape} is past the limit")
    return np.frombuffer(data, kind, math.prod(shape), offset).reshape(shape)


@dataclass(frozen=True)
class Certificate:
    kind: str  # the command that made it
    model: str  # SHA-256
    claim: dict[str, Any]
    proof: dict[str, Any]

    def save(self, path: PathLike) -> None:
        document, data = packed({"format": FORMAT, **vars(self)})
        text = json.dumps(document, separators=(",", ":"))
        if len(text) > MAX_DOCUMENT or len(data) > MAX_ARRAYS:
            raise TooLargeError(f"{path}: the certificate is past the format's limits; certify fewer inputs at a time")
        content = io.BytesIO()
        with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
            archive.writestr("certificate.json", text)
            archive.writestr("arrays.bin", data)
        write_atomically(path, content.getvalue())

    @classmethod
    def load(cls, path: PathLike) -> "Certificate":
        try:
            with zipfile.ZipFile(path) as archive:
                document = json.loads(_member(archive, "certificate.json", MAX_DOCUMENT))
                if document["format"] != FORMAT:
                    raise InputError(
                        f"it has format {document['format']}, and this version reads format {FORMAT}; upgrade nnverify"
                    )
                fields = unpacked(document, _member(archive, "arrays.bin", MAX_ARRAYS))
            return cls(str(fields["kind"]), str(fields["model"]), dict(fields["claim"]), dict(fields["proof"]))
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        except OSError as error:
            raise InputError(f"{path}: {error.strerror or error}") from None
        except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, TypeError, ValueError, RuntimeError) as error:
            raise InputError(f"{path}: not a certificate, or damaged or cut short ({error})") from None


def _member(archive: zipfile.ZipFile, name: str, limit: int) -> bytes:
    size = archive.getinfo(name).file_size
    if size > limit:
        raise TooLargeError(f"its {name} unpacks to {size / 2**20:,.0f} MB, past the limit of {limit / 2**20:,.0f} MB")
    with archive.open(name) as stream:
        return stream.read(size)
