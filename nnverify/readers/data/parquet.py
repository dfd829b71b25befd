"""Parquet files: tables of numbers, and images as Hugging Face stores them."""

import io
import json
from dataclasses import replace
from pathlib import Path

import numpy as np

from nnverify.arrays import Array
from nnverify.errors import InputError, flag
from nnverify.readers.data.columns import column_name, from_columns, places_of, usual_labels
from nnverify.readers.data.dataset import Dataset, Reading
from nnverify.readers.data.images import read_encoded
from nnverify.readers.files import errors_after, require_unpacked_size


def read_parquet(content: bytes, path: Path, reading: Reading) -> Dataset:
    try:
        import pyarrow
        from pyarrow import parquet
    except ImportError:
        raise InputError(f"{path}: Parquet needs pyarrow: install nnverify with the extra [parquet]") from None
    try:
        file = parquet.ParquetFile(io.BytesIO(content))
        groups = map(file.metadata.row_group, range(file.metadata.num_row_groups))
        cells = sum(group.column(k).num_values for group in groups for k in range(group.num_columns))
        require_unpacked_size(path, cells * np.dtype(np.float32).itemsize)
        table = file.read()
        stored = (table.schema.pandas_metadata or {}).get("index_columns", [])
        table = table.drop_columns([name for name in stored if isinstance(name, str)])
        structs = (field for field in table.schema if pyarrow.types.is_struct(field.type))
        pictures = [field.name for field in structs if field.type.get_field_index("bytes") >= 0]
        encoded = {name: table[name].combine_chunks().field("bytes").to_pylist() for name in pictures}
        named = zip(table.column_names, table.columns)
        columns = [np.arange(len(table)) if name in encoded else column.to_numpy() for name, column in named]
    except (pyarrow.ArrowException, OSError) as error:
        raise InputError(f"{path}: the Parquet file is damaged or cut short ({error})") from None
    if encoded:
        data = _with_images(str(path), table.column_names, columns, encoded, reading)
    else:
        data = from_columns(str(path), table.column_names, columns, reading)
    return replace(data, class_names=_class_names(table.schema.metadata or {}, data))


def _with_images(
    name: str, header: list[str], columns: list[Array], encoded: dict[str, list[bytes | None]], reading: Reading
) -> Dataset:
    """Read a table with a column of PNG or JPEG files, as Hugging Face stores them.

    In `columns`, row numbers stand for the files.
    """
    with errors_after(f"{name}:"):
        dropped = {k for wanted in reading.drop_columns for k in places_of(header, wanted, len(header))}
        left = [k for k in range(len(header)) if k not in dropped]
        labels = [] if reading.labels is not None else [*(reading.label_columns or usual_labels(header, left))]
        if not (labels or reading.labels is not None or reading.labels_are_optional):
            raise InputError(f"no column beside its images is named as the labels; choose with {flag('label_column')}")
        taken = dropped.union(k for wanted in labels for k in places_of(header, wanted, len(header)))
    kept = [title for k, title in enumerate(header) if title in encoded and k not in dropped]
    if len(kept) != 1:
        raise InputError(
            f"{name}: it needs one column of images, not {len(kept)}; leave others out with {flag('drop_columns')}"
        )
    unused = [k for k, title in enumerate(header) if k not in taken and title != kept[0]]
    narrowed = replace(reading, label_columns=labels, drop_columns=[*dropped, *unused], input_size=1)
    table = from_columns(name, header, columns, narrowed)
    data = read_encoded(name, encoded[kept[0]], reading)
    left_out = (f"{column_name(header, k)} is left out" for k in unused)
    assert table.columns is not None
    described = replace(table.columns, values=[], names=())
    notices = (*data.notices, *left_out)
    return replace(data, labels=table.labels, label_sample=table.label_sample, columns=described, notices=notices)


def _class_names(metadata: dict[bytes, bytes], data: Dataset) -> tuple[str, ...]:
    """Return the class names that Hugging Face lists for the column of labels."""
    try:
        features = json.loads(metadata[b"huggingface"])["info"]["features"]
        labels = data.columns.label_names if data.columns else ()
        (names,) = (feature["names"] for name, feature in features.items() if name in labels and "names" in feature)
        return tuple(map(str, names))
    except (LookupError, ValueError, TypeError, AttributeError):
        return ()
