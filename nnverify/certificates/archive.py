"""The certificate file: a zip archive of one JSON document and one block of array data. Never a pickle."""

import json
import math
import zipfile
import zlib
from typing import Any

import numpy as np

from nnverify.errors import InputError, TooLargeError, quoted
from nnverify.memory import megabytes
from nnverify.names import PathLike

FORMAT = 6
MAX_DOCUMENT = 2**28
MAX_ARRAYS = 2**31
_TYPES = ("<f8", "<f4", "<i8", "|u1", "|b1")
_MOST_EMPTY_ROWS = 2**20


def unpacked(value: Any, data: bytes) -> Any:
    """Replace each array reference in a JSON value by its array. Raise ValueError if the data does not hold it."""
    if isinstance(value, list):
        return [unpacked(entry, data) for entry in value]
    if not isinstance(value, dict):
        return value
    if list(value) != ["array"]:
        return {key: unpacked(entry, data) for key, entry in value.items()}
    kind, offset, *shape = value["array"]
    if kind not in _TYPES or not all(type(number) is int and 0 <= number <= MAX_ARRAYS for number in (offset, *shape)):
        raise ValueError("an array has an unknown type, or an offset or a size that is out of range")
    if offset + math.prod(shape) * np.dtype(kind).itemsize > len(data):
        raise ValueError(f"an array of shape {shape} is larger than the data that the file holds")
    if max(shape, default=0) > max(len(data), _MOST_EMPTY_ROWS):  # an empty array could still claim any number of rows
        raise ValueError(f"an array of shape {shape} is past the limit")
    return np.frombuffer(data, kind, math.prod(shape), offset).reshape(shape)


def read_archive(path: PathLike) -> tuple[int, dict[str, Any]]:
    """Return a certificate's format, and its other fields with their arrays in place."""
    try:
        with zipfile.ZipFile(path) as archive:
            document = json.loads(_member(archive, "certificate.json", MAX_DOCUMENT))
            version = document.pop("format")
            if type(version) is not int or not 1 <= version <= FORMAT:
                shown = version if type(version) is int else quoted(str(version))
                raise InputError(f"it has format {shown}, and this version reads 1 to {FORMAT}; upgrade nnverify")
            return version, dict(unpacked(document, _member(archive, "arrays.bin", MAX_ARRAYS)))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except OSError as error:
        raise InputError(f"{path}: {error.strerror or 'not a certificate, or damaged'}") from None
    except (zipfile.BadZipFile, zlib.error, EOFError, LookupError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"{path}: not a certificate, or damaged or cut short ({error})") from None
    except RuntimeError as error:  # encrypted, packed by an unknown method, or nested too deeply
        raise InputError(f"{path}: not a certificate that can be read ({error})") from None


def _member(archive: zipfile.ZipFile, name: str, limit: int) -> bytes:
    member = archive.getinfo(name)
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError(f"its {name} is packed by another method than deflate")
    if (size := member.file_size) > limit:
        raise TooLargeError(f"its {name} unpacks to {megabytes(size)}, past the limit of {megabytes(limit)}")
    with archive.open(name) as stream:
        return stream.read(size)
