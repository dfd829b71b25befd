"""Read labelled inputs, and single points, from files and from Python objects."""

import io
import math
import os
import re
import zipfile
import zlib
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from nnverify.arrays import Array
from nnverify.errors import InputError, TooLargeError
from nnverify.readers.data.tables import Table, read_table
from nnverify.readers.files import MAX_BYTES, decoded, read_bytes
from nnverify.resources import megabytes
from nnverify.storage import PathLike

_IDX_TYPES = {8: "u1", 9: "i1", 11: ">i2", 12: ">i4", 13: ">f4", 14: ">f8"}
_NPZ_NAMES = (("x", "y"), ("X", "y"), ("x_test", "y_test"))


@dataclass(frozen=True)
class Dataset:
    """`values` keep their stored type and shape. `indices` number the rows in the source."""

    name: str
    values: Array
    labels: Array
    indices: Array
    table: Table | None = None  # the whole text table, if that is the source

    def where(self, k: int) -> str:
        row = self.indices[k]
        return f"{self.name}, row {row}" + ("" if self.table is None else f" (line {self.table.lines[row]})")

    def selected(self, rows: slice) -> "Dataset":
        if not len(self.indices[rows]):
            shown = ":".join("" if end is None else str(end) for end in (rows.start, rows.stop))
            raise InputError(f"{self.name}: the selection {shown} is empty; it has {len(self.indices)} rows")
        return replace(self, values=self.values[rows], labels=self.labels[rows], indices=self.indices[rows])


def read_dataset(source: Any, labels: Any = None, label_column: str | None = None) -> Dataset:
    """`source` is a path, "mnist", an array or tensor with its `labels`, or a DataLoader."""
    if isinstance(source, Dataset):
        return source
    if not isinstance(source, str | os.PathLike):
        return _dataset("the inputs", *(_from_batches(source) if labels is None else (source, labels)))
    if labels is not None:
        raise InputError(f"{source}: a data file brings its own labels")
    if source == "mnist" and not Path(source).exists():
        from nnverify.readers.data.mnist import mnist_folder

        return replace(read_dataset(mnist_folder()), name="mnist")
    path = _test_images(Path(source)) if Path(source).is_dir() else Path(source)
    content = read_bytes(path)
    is_idx = content[:2] == b"\0\0" and len(content) > 2 and content[2] in _IDX_TYPES
    if label_column is not None and (is_idx or content[:2] == b"PK"):
        raise InputError(f"{path}: only a CSV file has a label column")
    if is_idx:
        return _dataset(str(path), _idx(content, path), _idx(read_bytes(twin := _labels_beside(path)), twin))
    if content[:6] == b"\x93NUMPY":
        raise InputError(f"{path}: one array has no labels; save numpy.savez(file, x=inputs, y=labels)")
    if content[:2] == b"PK":
        arrays = _npz(content, path)
        names = next((pair for pair in _NPZ_NAMES if set(pair) <= set(arrays)), None)
        if names is None:
            raise InputError(f"{path}: expected arrays named x and y, found {', '.join(arrays) or 'none'}")
        return _dataset(str(path), _npy(arrays[names[0]], path), _npy(arrays[names[1]], path))
    text = decoded(content, path)
    try:
        table = read_table(text, label_column)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return _dataset(str(path), table.values, table.labels, table)


def read_point(path: PathLike) -> Array:
    """One input, as .npy or as numbers in a text."""
    content = read_bytes(path)
    if content[:6] == b"\x93NUMPY":
        return _npy(content, path)
    text = decoded(content, path)
    if re.search(r"\d,\d", text) and (";" in text or re.search(r"\d +[-+]?\d", text)):
        raise InputError(f"{path}: its commas may mark decimals; write the numbers with decimal points")
    try:
        return np.array(re.sub(r"[,;\[\]]", " ", text).split(), dtype=float)
    except ValueError:
        raise InputError(f"{path}: expected a .npy file, or a text of numbers") from None


def _array(values: Any, what: str) -> Array:
    if hasattr(values, "detach"):
        values = values.detach().cpu()
        values = (values.float() if values.is_floating_point() and values.element_size() < 4 else values).numpy()
    try:
        array = np.asarray(values)
    except (ValueError, TypeError, RuntimeError):
        sizes = [np.size(row) for row in values]
        odd = next((k for k, size in enumerate(sizes) if size != sizes[0]), 0)
        raise InputError(f"{what}: row {odd} has {sizes[odd]} values, but row 0 has {sizes[0]}") from None
    if array.dtype.kind not in "biuf" or not array.ndim:
        raise InputError(f"{what} must be an array of real numbers, not of {array.dtype} with shape {array.shape}")
    return array


def _from_batches(loader: Any) -> tuple[Array, Array]:
    problem = InputError("give labels with the inputs, or a DataLoader of (inputs, labels) batches")
    if hasattr(loader, "shape") or not hasattr(loader, "__iter__"):
        raise problem
    try:
        batches = [(_array(inputs, "a batch"), _array(labels, "a batch's labels")) for inputs, labels in loader]
        return np.concatenate([batch[0] for batch in batches]), np.concatenate([batch[1] for batch in batches])
    except (ValueError, TypeError):
        raise problem from None


def _dataset(name: str, values: Any, labels: Any, table: Table | None = None) -> Dataset:
    values = _array(values, name)
    labels = _array(labels, f"{name}: the labels")
    if labels.ndim == 2 and labels.shape[1] > 1 and np.isin(labels, (0, 1)).all() and np.all(labels.sum(axis=1) == 1):
        labels = labels.argmax(axis=1)  # one-hot
    if labels.size != len(values) or not len(values):
        raise InputError(f"{name}: there are {len(values)} rows of inputs and labels of shape {labels.shape}")
    return Dataset(name, values, labels.ravel(), np.arange(len(values)), table)


def _test_images(folder: Path) -> Path:
    found = sorted(
        file
        for place in (folder, folder / "raw", folder / "MNIST" / "raw")
        for file in place.glob("*images*")
        if file.is_file()
    )
    tests = [file for file in found if re.search("t10k|test", file.name)]
    if len({file.name.removesuffix(".gz") for file in tests}) != 1:
        raise InputError(
            f"{folder}: expected one test split, such as t10k-images-idx3-ubyte.gz, and found {len(tests)}; "
            "name the file"
        )
    return tests[0]


def _labels_beside(images: Path) -> Path:
    stem = re.sub(r"idx\d", "idx1", images.name.replace("images", "labels")).removesuffix(".gz")
    for name in (stem, stem + ".gz") if "images" in images.name else ():
        if images.with_name(name).is_file():
            return images.with_name(name)
    raise InputError(f"{images}: expected a file of images, with its labels beside it as {stem}")


def _idx(content: bytes, path: Path) -> Array:
    rank = content[3] if len(content) > 3 else 0
    shape = [int.from_bytes(content[4 + 4 * k : 8 + 4 * k]) for k in range(rank)]
    kind = np.dtype(_IDX_TYPES.get(content[2] if rank else 0, "V3"))
    if not 1 <= rank <= 5 or kind.kind == "V" or len(content) != 4 + 4 * rank + math.prod(shape) * kind.itemsize:
        raise InputError(f"{path}: not an IDX file, or cut short: its header gives the shape {shape[:5]}")
    return np.frombuffer(content, kind, offset=4 + 4 * rank).reshape(shape)


def _npz(content: bytes, path: Path) -> dict[str, bytes]:
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
            if sum(member.file_size for member in members) > MAX_BYTES:
                raise TooLargeError(f"{path}: unpacked, it is past the limit of {megabytes(MAX_BYTES)}")
            return {member.filename[:-4]: archive.open(member).read(member.file_size) for member in members}
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise InputError(f"{path}: the archive is damaged or cut short ({error})") from None


def _npy(content: bytes, path: PathLike) -> Array:
    """Without numpy.load, which allocates what the header says before it reads."""
    stream = io.BytesIO(content)
    formats = np.lib.format
    try:
        header = (
            formats.read_array_header_1_0 if formats.read_magic(stream) == (1, 0) else formats.read_array_header_2_0
        )
        shape, fortran, kind = header(stream)
        if kind.kind not in "biuf":
            raise ValueError(f"it holds {kind}, and only real numbers are read; pickles are never opened")
        return np.frombuffer(content, kind, math.prod(shape), stream.tell()).reshape(
            shape, order="F" if fortran else "C"
        )
    except Exception as error:  # the header's parser raises several kinds
        raise InputError(f"{path}: the array cannot be read: {error}") from None
