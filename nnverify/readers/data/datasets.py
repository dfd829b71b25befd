"""Read inputs and their labels, from files and from Python objects."""

import os
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from nnverify.arrays import Array
from nnverify.errors import InputError
from nnverify.names import PathLike
from nnverify.network.regions import column_names
from nnverify.readers.data import array_files, images
from nnverify.readers.data.columns import from_columns
from nnverify.readers.data.dataset import Dataset, Reading, as_array, dataset_of
from nnverify.readers.data.mnist import mnist_folder
from nnverify.readers.data.numbers import read_label_list, read_numbers
from nnverify.readers.data.parquet import read_parquet
from nnverify.readers.data.tables import as_row, read_table
from nnverify.readers.files import decoded, is_pickle, read_bytes, suffix_of

_SAVE = "numpy.savez(file, x=inputs, y=labels)"
# By the suffix: what the format is, and how to convert it.
_NOT_READ = {
    **dict.fromkeys([".xlsx", ".xlsm", ".xls", ".ods", ".numbers"], ("a spreadsheet", "save it as CSV")),
    **dict.fromkeys([".feather", ".arrow"], ("an Arrow file", "save it as Parquet, with pyarrow.parquet.write_table")),
    **dict.fromkeys([".json", ".jsonl"], ("JSON", "load it with pandas.read_json, and save it with to_csv")),
    **dict.fromkeys(
        [".tfrecord", ".tfrecords", ".safetensors"], ("a framework's own file", f"load it, and call {_SAVE}")
    ),
    **dict.fromkeys([".zip", ".tar", ".tgz", ".7z"], ("an archive", "unpack it first")),
    ".mat": ("a MATLAB file", f"load it with scipy.io.loadmat, and call {_SAVE}"),
    ".arff": ("an ARFF file", "load it with scipy.io.arff.loadarff, and save it as CSV"),
}
_TABLES = (".csv", ".tsv", ".txt", ".parquet", ".pq")
_ARRAYS = (".npy", ".npz", ".h5", ".hdf5", ".bin")


def is_data_path(path: str) -> bool:
    """Return whether a name is that of data, and not of a model."""
    is_idx = "ubyte" in Path(path).name
    known = (*_TABLES, *_ARRAYS, *images.SUFFIXES, *images.OTHER_SUFFIXES, *_NOT_READ)
    return path == "mnist" or Path(path).is_dir() or is_idx or suffix_of(path) in known


def read_dataset(source: Any, reading: Reading | None = None) -> Dataset:
    """Read a path, "mnist", an array or tensor, a DataFrame, or a Dataset or DataLoader of PyTorch."""
    reading = reading or Reading()
    labels = None if reading.labels is None else _labels(reading.labels)
    data = _from_path(source, reading) if isinstance(source, str | os.PathLike) else _from_object(source, reading)
    if data.columns is None and (reading.label_columns or reading.drop_columns):
        raise InputError(f"{data.name}: only a table has columns to choose from")
    if labels is None:
        return data
    if data.labels is not None:
        raise InputError(f"{data.name}: it brings its own labels")
    return data.with_labels(labels)


def _labels(given: Any) -> Array:
    if not isinstance(given, str | os.PathLike):
        return np.atleast_1d(as_array(given, "the labels", takes_text=True))
    if isinstance(given, str) and not Path(given).exists() and not Path(given).suffix:  # the label of a single input
        return read_label_list(given, given)
    content = read_bytes(given)
    _refuse_other_formats(content, given)
    if array_files.is_idx(content):
        return array_files.idx(content, given)
    if content.startswith(array_files.NPY_START):
        return array_files.npy(content, given, takes_text=True)
    return read_label_list(decoded(content, given), given)


def _from_path(
    source: PathLike, reading: Reading, from_text: Callable[[str, str, Reading], Dataset] = read_table
) -> Dataset:
    path = Path(source)
    if source == "mnist" and not path.exists():
        return replace(_from_path(mnist_folder(), reading), name="mnist")
    if path.is_dir():
        if (split := array_files.test_split(path)) is None:
            return images.read_folder(path, reading)
        path = split
    content = read_bytes(path)
    _refuse_other_formats(content, path)
    if images.is_image(content, path):
        return images.read_single(path, reading)
    if content.startswith(b"PAR1"):
        return read_parquet(content, path, reading)
    if (arrays := array_files.read_arrays(content, path, suffix_of(path), reading)) is not None:
        return arrays
    text = decoded(content, path)
    del content
    return from_text(text, str(path), reading)


def _refuse_other_formats(content: bytes, path: PathLike) -> None:
    suffix = suffix_of(path)
    if is_pickle(content, path) and suffix != ".bin":  # a batch of CIFAR may start with any bytes
        raise InputError(
            f"{path}: this looks like a pickle, and pickles are never opened because they can run code. Load it "
            f"yourself if you trust it, and call {_SAVE}; CIFAR also comes in a binary version, which is read"
        )
    if suffix in _NOT_READ:
        raise InputError("{}: this is {}, which is not read; {}".format(path, *_NOT_READ[suffix]))


def read_points(path: PathLike, input_size: int | None, count_is_header: bool | None = None) -> Dataset:
    """Read one input, or a row for each of several, without labels. No column is left out but a table's index.

    Without an `input_size`, all numbers of an array or of a plain list make one input.
    """
    data = _from_path(
        path,
        Reading(labels=(), keeps_columns=True, input_size=input_size, count_is_header=count_is_header),
        _from_numbers,
    )
    shape = data.values.shape
    if data.columns is None:
        is_one = not data.files and (input_size in (None, data.values.size) or (len(shape) == 1 and input_size != 1))
    else:
        is_one = shape[1:] == (1,) and shape[0] > 1 and input_size in (None, shape[0])
    if is_one:
        data = dataset_of(data.name, data.values[None], None, Reading())
    return replace(data, labels=None, label_sample=None, is_single=len(data.values) == 1)


def _from_numbers(text: str, name: str, reading: Reading) -> Dataset:
    """Read a list as Python prints it, the numbers of one input in any arrangement, or else a table."""
    if rows := re.findall(r"\[([^\[\]]*)\]", text) if text.lstrip().startswith("[") else None:
        lists = [read_numbers(row, name) for row in rows]
        return dataset_of(name, as_array(lists if lists[1:] else lists[0], name), None, reading)
    try:
        numbers = read_numbers(text, name)
    except InputError:
        if re.search(r"[^\W\deE]", text):  # a word, so there may be names
            return read_table(as_row(text), name, reading)
        with suppress(InputError):  # the model's size may settle what the commas mean
            if reading.input_size in (table := read_table(text, name, reading)).values.shape[1:]:
                return table
        raise
    is_one = reading.input_size in (None, len(numbers))
    return dataset_of(name, numbers, None, reading) if is_one else read_table(text, name, reading)


def read_values(path: PathLike) -> Array | dict[str, float]:
    """Read a number for each feature or channel. They are by name if the file has names."""
    data = read_points(path, None)
    if len(data.values) > 1:
        raise InputError(f"{path}: expected one row of values, not {len(data.values)}")
    names = data.columns.names if data.columns else ()
    return dict(zip(names, data.values[0].tolist())) if names else data.values[0]


def _from_object(source: Any, reading: Reading) -> Dataset:
    if hasattr(source, "columns") and hasattr(source, "iloc"):
        columns = [source.iloc[:, k].to_numpy() for k in range(source.shape[1])]
        return from_columns("the table", list(map(str, source.columns)), columns, reading)
    if names := column_names(source):
        return from_columns("the table", names, [np.asarray(source[name]) for name in names], reading)
    kinds = {f"{kind.__module__}.{kind.__name__}" for kind in type(source).__mro__}
    is_loader = "torch.utils.data.dataloader.DataLoader" in kinds
    if "torch.utils.data.dataset.Dataset" in kinds:
        # All of it is read, since its transforms may decide how any row is scaled.
        is_stream = "torch.utils.data.dataset.IterableDataset" in kinds
        items = source if is_stream else (source[k] for k in range(len(source)))
        return dataset_of("the inputs", *_joined(items, np.stack), reading)
    if is_loader or (reading.labels is None and not hasattr(source, "shape") and _holds_batches(source)):
        return dataset_of("the inputs", *_joined(source, np.concatenate), reading)
    return dataset_of("the inputs", as_array(source, "the inputs"), None, reading)


def _holds_batches(source: Any) -> bool:
    if not isinstance(source, list | tuple):
        return hasattr(source, "__iter__")
    return bool(source) and isinstance(source[0], list | tuple) and hasattr(source[0][0], "shape")


def _joined(items: Any, join: Any) -> tuple[Array, Array | None]:
    """Join items into arrays of inputs and labels. Each is an input or a batch, alone or paired with its labels."""
    parts = [item if isinstance(item, list | tuple) else (item,) for item in items]
    if not parts or {len(part) for part in parts} not in ({1}, {2}):
        raise InputError("give labels with the inputs, or a Dataset or DataLoader of (inputs, labels) pairs")
    inputs = [as_array(part[0], "an input") for part in parts]
    for k, array in enumerate(inputs):
        if array.shape[1:] != inputs[0].shape[1:] or (join is np.stack and array.shape != inputs[0].shape):
            raise InputError(f"the inputs: item {k} has shape {array.shape}, but item 0 has {inputs[0].shape}")
    if len(parts[0]) == 1:
        return join(inputs), None
    try:
        return join(inputs), join([as_array(part[1], "a label", takes_text=True) for part in parts])
    except ValueError as error:
        raise InputError(f"the inputs: their labels do not fit together: {error}") from None
