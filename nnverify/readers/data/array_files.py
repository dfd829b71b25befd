"""Files of arrays: .npy, .npz, HDF5, IDX and CIFAR's binary batches."""

import io
import math
import re
import zipfile
import zlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from nnverify.arrays import Array
from nnverify.errors import InputError, quoted
from nnverify.names import PathLike
from nnverify.readers.data.dataset import Dataset, Reading, as_array, dataset_of
from nnverify.readers.files import read_bytes, read_text, require_unpacked_size

NPY_START = b"\x93NUMPY"
_HDF5_START = b"\x89HDF\r\n"
_HDF5_OFFSETS = (0, *(2**power for power in range(9, 31)))  # a block of the user's own may come first
_IDX_TYPES = {8: "u1", 9: "i1", 11: ">i2", 12: ">i4", 13: ">f4", 14: ">f8"}
_MOST_IDX_AXES = 5
_USUAL_NAMES = (("x", "y"), ("X", "y"), ("x_test", "y_test"))
_CIFAR_SHAPE = (3, 32, 32)
_CIFAR_TESTS = ("test_batch.bin", "test.bin")
_CIFAR_NAMES = {1: "batches.meta.txt", 2: "fine_label_names.txt"}  # by the bytes of labels before each image


@dataclass(frozen=True)
class _Member:
    shape: tuple[int, ...]
    read: Callable[..., Array]
    size: int  # in bytes


def is_idx(content: bytes) -> bool:
    return content[:2] == b"\0\0" and len(content) > 2 and content[2] in _IDX_TYPES


def read_arrays(content: bytes, path: Path, suffix: str, reading: Reading) -> Dataset | None:
    """Read a file of arrays, or return None if it is of no such format."""
    if suffix == ".bin":
        return _cifar(content, path, reading)
    if is_idx(content):
        labels = _labels_beside(path) if reading.labels is None else None
        return dataset_of(
            str(path), idx(content, path), None if labels is None else idx(read_bytes(labels), labels), reading
        )
    if content.startswith(NPY_START):
        return dataset_of(str(path), np.atleast_1d(npy(content, path)), None, reading)
    if content.startswith(b"PK"):
        return _from_members(_npz(content, path), path, reading)
    if any(content.startswith(_HDF5_START, offset) for offset in _HDF5_OFFSETS):
        return _hdf5(content, path, reading)
    return None


def test_split(folder: Path) -> Path | None:
    """Return the test file in a folder of IDX files or of CIFAR's batches, and None for any other folder."""
    places = (folder, folder / "raw", folder / "MNIST" / "raw", *folder.glob("cifar-*-bin*"))
    files = sorted(file for place in places for file in place.glob("*") if file.is_file())
    found = [file for file in files if re.search("images.*(idx|ubyte)", file.name) or file.name in _CIFAR_TESTS]
    tests = [file for file in found if re.search("t10k|test", file.name)]
    if found and len({file.name.removesuffix(".gz") for file in tests}) != 1:
        raise InputError(
            f"{folder}: expected one test split, such as t10k-images-idx3-ubyte.gz, and found {len(tests)}; "
            "name the file"
        )
    pickled = [file for file in files if file.name == "test_batch"]  # so that the message is about pickles
    return next(iter([*tests, *pickled]), None)


def _labels_beside(images: Path) -> Path:
    stem = re.sub(r"idx\d", "idx1", images.name.replace("images", "labels")).removesuffix(".gz")
    for name in (stem, stem + ".gz") if "images" in images.name else ():
        if images.with_name(name).is_file():
            return images.with_name(name)
    raise InputError(f"{images}: expected a file of images, with its labels beside it as {stem}")


def idx(content: bytes, path: PathLike) -> Array:
    """Parse an IDX file, the format of MNIST."""
    rank = content[3] if len(content) > 3 else 0
    shape = [int.from_bytes(content[4 + 4 * k : 8 + 4 * k]) for k in range(rank)]
    kind = np.dtype(_IDX_TYPES.get(content[2] if rank else 0, "V3"))
    is_whole = len(content) == 4 + 4 * rank + math.prod(shape) * kind.itemsize
    if not 1 <= rank <= _MOST_IDX_AXES or kind.kind == "V" or not is_whole:
        raise InputError(f"{path}: not an IDX file, or cut short: its header gives the shape {shape[:_MOST_IDX_AXES]}")
    return np.frombuffer(content, kind, offset=4 + 4 * rank).reshape(shape)


def _cifar(content: bytes, path: Path, reading: Reading) -> Dataset:
    """Read a binary batch of CIFAR. CIFAR-100 has a coarse label before the fine one, and the fine one is read."""
    pixels = math.prod(_CIFAR_SHAPE)
    fitting = [count for count in _CIFAR_NAMES if len(content) % (count + pixels) == 0]
    if len(fitting) != 1:
        raise InputError(f"{path}: not a binary batch of CIFAR-10 or CIFAR-100, or cut short")
    (count,) = fitting
    records = np.frombuffer(content, np.uint8).reshape(-1, count + pixels)
    data = dataset_of(str(path), records[:, count:].reshape(-1, *_CIFAR_SHAPE), records[:, count - 1], reading)
    names = path.with_name(_CIFAR_NAMES[count])
    return replace(data, class_names=tuple(read_text(names).split())) if names.is_file() else data


def _from_members(members: dict[str, _Member], path: Path, reading: Reading) -> Dataset:
    inputs, labels = _chosen_names(members, path, reading)
    require_unpacked_size(path, sum(members[name].size for name in (inputs, labels) if name is not None))
    found = None if labels is None else members[labels].read(takes_text=True)
    data = dataset_of(str(path), members[inputs].read(), found, reading)
    if (inputs, labels) in _USUAL_NAMES:
        return data
    notice = f"the inputs are read from the array {quoted(inputs)}" + (
        f", and the labels from {quoted(labels)}" if labels else ""
    )
    return replace(data, notices=(notice,))


def _chosen_names(members: dict[str, _Member], path: Path, reading: Reading) -> tuple[str, str | None]:
    """Return the names of the arrays of inputs and of labels: the usual ones, or the only ones whose shapes fit."""
    for usual in _USUAL_NAMES if reading.labels is None else ():
        if set(usual) <= set(members):
            return usual
    shapes = {name: member.shape for name, member in members.items() if member.shape}
    candidates = [name for name, shape in shapes.items() if math.prod(shape[1:]) == reading.input_size]
    candidates = candidates or [name for name, shape in shapes.items() if len(shape) > 1 and math.prod(shape[1:]) > 1]
    pairs: list[tuple[str, str | None]] = [
        (inputs, labels)
        for inputs in candidates
        for labels, shape in shapes.items()
        if labels != inputs and len(shape) <= 2 and shape[0] == shapes[inputs][0] and reading.labels is None
    ]
    pairs = pairs or [(inputs, None) for inputs in candidates]
    if len(pairs) != 1:
        listed = ", ".join(f"{quoted(name)} of shape {member.shape}" for name, member in members.items()) or "none"
        raise InputError(f"{path}: expected arrays named x and y, or only one pair that fits, and found {listed}")
    return pairs[0]


def _npz(content: bytes, path: Path) -> dict[str, _Member]:
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            members = [member for member in archive.infolist() if member.filename.endswith(".npy")]
            if any(name.endswith(".pkl") for name in archive.namelist()):
                raise InputError(f"{path}: it holds a pickle, and pickles are never opened because they can run code")
            require_unpacked_size(path, sum(member.file_size for member in members))
            arrays = {member.filename[:-4]: archive.open(member).read(member.file_size) for member in members}
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise InputError(f"{path}: the archive is damaged or cut short ({error})") from None
    return {name: _Member(_header(raw, path)[0], partial(npy, raw, path), len(raw)) for name, raw in arrays.items()}


def _header(content: bytes, path: PathLike) -> tuple[tuple[int, ...], bool, np.dtype, int]:
    """Parse a .npy header into the shape, whether it is in Fortran's order, the type, and where the data starts."""
    stream = io.BytesIO(content)
    formats = np.lib.format
    try:
        is_first = formats.read_magic(stream) == (1, 0)
        return *(formats.read_array_header_1_0 if is_first else formats.read_array_header_2_0)(stream), stream.tell()
    except Exception as error:  # the header's parser raises several kinds
        raise InputError(f"{path}: the array cannot be read: {error}") from None


def npy(content: bytes, path: PathLike, takes_text: bool = False) -> Array:
    """Parse a .npy file. It avoids numpy.load, which allocates what the header says before it reads."""
    shape, fortran, kind, start = _header(content, path)
    try:
        if kind.hasobject:
            raise ValueError("it holds Python objects, and pickles are never opened; save array.astype(str) or floats")
        array = np.frombuffer(content, kind, math.prod(shape), start).reshape(shape, order="F" if fortran else "C")
    except (ValueError, OverflowError) as error:
        raise InputError(f"{path}: the array cannot be read: {error}") from None
    return as_array(array, str(path), takes_text)


def _hdf5(content: bytes, path: Path, reading: Reading) -> Dataset:
    try:
        import h5py
    except ImportError:
        raise InputError(f"{path}: HDF5 needs h5py: install nnverify with the extra [hdf5]") from None

    def read(item: Any, takes_text: bool = False) -> Array:
        if item.external or item.is_virtual:
            raise InputError(f"{path}: its array {quoted(item.name)} lies in other files, which are not opened")
        return as_array(item[()], f"{path}: {quoted(item.name)}", takes_text)

    members = {}

    def note(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset):
            members[name] = _Member(
                item.shape or (), partial(read, item), math.prod(item.shape or ()) * item.dtype.itemsize
            )

    try:
        with h5py.File(io.BytesIO(content)) as file:
            file.visititems(note)
            return _from_members(members, path, reading)
    except (OSError, RuntimeError, KeyError) as error:
        raise InputError(f"{path}: the HDF5 file is damaged or cut short ({error})") from None
