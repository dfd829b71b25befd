"""Write a certificate, as `archive.py` and `schema.py` read it."""

import dataclasses
import io
import json
import types
import zipfile
from fractions import Fraction
from pathlib import Path
from typing import Any, Union, get_args, get_origin

import numpy as np

from nnverify.certificates.archive import FORMAT, MAX_ARRAYS, MAX_DOCUMENT
from nnverify.certificates.schema import field_hints
from nnverify.errors import TooLargeError
from nnverify.legacy.opening import layout_mark
from nnverify.names import PathLike
from nnverify.network.graph import Network
from nnverify.storage import require_replaceable, write_atomically

_ALIGNMENT = 8


def save_certificate(certificate: Any, path: PathLike, network: Network | None = None) -> None:
    """Write a certificate. A run passes its `network`, since a resumed one may work on the layers of an old format."""
    write_archive(path, plain(certificate) | layout_mark(network))


def plain(value: Any, hint: Any = None) -> Any:
    """Convert a value to the JSON value that `parsed` reads back, with arrays left as they are."""
    if dataclasses.is_dataclass(value):
        cls: Any = type(value)
        fields = {name: plain(getattr(value, name), field_hint) for name, field_hint in field_hints(cls).items()}
        return {"kind": cls.KIND, **fields} if hasattr(cls, "KIND") else fields
    if value is None or isinstance(value, np.ndarray):
        return value
    if get_origin(hint) in (Union, types.UnionType):
        return plain(value, get_args(hint)[0])
    if get_origin(hint) is tuple:
        hints = get_args(hint)
        return list(map(plain, value, hints[:1] * len(value) if hints[-1] is Ellipsis else hints))
    if hint is Fraction:
        return f"{value.numerator:x}/{value.denominator:x}"
    if hint in (bool, int, float):
        return hint(value)  # NumPy's scalars, and a user's 1 for True
    return value.item() if isinstance(value, np.generic) else value


def packed(value: Any) -> tuple[Any, bytes]:
    """Return the JSON value with each array replaced by {"array": [type, offset, *shape]}, and the arrays' bytes."""
    data, references = io.BytesIO(), {}

    def without_arrays(item: Any) -> Any:
        if isinstance(item, np.ndarray):
            if id(item) not in references:
                array = item.astype("<i8" if item.dtype.kind == "i" else item.dtype.newbyteorder("<"))
                references[id(item)] = {"array": [array.dtype.str, data.tell(), *array.shape]}
                data.write(array.tobytes() + bytes(-array.nbytes % _ALIGNMENT))
            return references[id(item)]
        if isinstance(item, dict):
            return {key: without_arrays(entry) for key, entry in item.items()}
        return [without_arrays(entry) for entry in item] if isinstance(item, list) else item

    return without_arrays(value), data.getvalue()


def _is_archive(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return "certificate.json" in archive.namelist()
    except zipfile.BadZipFile:
        return False


def require_room_for_archive(path: PathLike) -> None:
    """Raise an error if writing to this path would replace something that is not a certificate."""
    require_replaceable(path, "a certificate", _is_archive)


def write_archive(path: PathLike, fields: dict[str, Any]) -> None:
    require_room_for_archive(path)
    document, data = packed({"format": FORMAT, **fields})
    text = json.dumps(document, separators=(",", ":"))
    if len(text) > MAX_DOCUMENT or len(data) > MAX_ARRAYS:
        raise TooLargeError(f"{path}: the certificate is past the format's limits; certify fewer inputs at a time")
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("certificate.json", text)
        archive.writestr("arrays.bin", data)
    write_atomically(path, content.getvalue())
