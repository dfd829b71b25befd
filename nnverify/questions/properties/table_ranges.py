"""Take the features' ranges from the rows of a DataFrame."""

from typing import Any

import numpy as np

from nnverify.errors import InputError
from nnverify.network.features import Feature
from nnverify.network.graph import Network


def is_table(given: Any) -> bool:
    return hasattr(given, "columns") and hasattr(given, "iloc")


def table_ranges(network: Network, table: Any) -> dict[str, Any]:
    """Return the least ranges that hold all rows, as a user would write them. Missing values are passed over.

    A model that names its inputs takes its own columns. Any other takes all, in their order.
    """
    columns = {str(name): table.iloc[:, k].dropna() for k, name in enumerate(table.columns)}
    if len(columns) < len(table.columns):
        raise InputError("the table has two columns of one name")
    for feature in (feature for feature in network.features if not (feature.name in columns or feature.is_dropped)):
        raise InputError(f"the table has no column {feature.name!r}, which {network.name} takes")
    if network.features:
        return {known.name: _values(known, columns[known.name]) for known in network.features if known.name in columns}
    if len(columns) != network.input_size:
        raise InputError(
            f"the table has {len(columns)} columns, and {network.name} takes {network.input_size} unnamed inputs; "
            "give just those columns, in the model's order and with categories as one-hot columns"
        )
    ranges, names = dict[str, Any](), list(columns)
    while names:
        group = _one_hot_group(names, columns)
        prefix = _common_prefix(group) if len(group) > 1 else ""
        if prefix and prefix not in (*columns, *ranges):
            ranges[prefix], names = [name.removeprefix(f"{prefix}_") for name in group], names[len(group) :]
        else:
            name = names.pop(0)
            ranges[name] = _values(Feature(name), columns[name])
    return ranges


def _values(feature: Feature, column: Any) -> Any:
    """Return the categories, the integers or the range of real numbers that a column spans."""
    values = np.asarray(column.tolist())
    if not len(values):
        raise InputError(f"the table has no value of {feature.name}")
    if feature.categories or (feature.is_dropped and values.dtype.kind not in "biuf"):
        return list(dict.fromkeys(column.tolist() if feature.categories else map(str, values)))
    if values.dtype.kind not in "biuf":
        raise InputError(
            f"the model takes {feature.name} as a number, but the table has values such as {column.iloc[0]!r}"
        )
    low, high = values.min().item(), values.max().item()
    return (low, high) if values.dtype.kind == "f" else range(low, high + 1)


def _common_prefix(names: list[str]) -> str:
    """Return the longest start that the names share before an underscore."""
    starts = (names[0][:k] for k in reversed(range(len(names[0]))) if names[0][k] == "_")
    return next((start for start in starts if all(name.startswith(f"{start}_") for name in names)), "")


def _one_hot_group(names: list[str], columns: dict[str, Any]) -> list[str]:
    """Return the first few names if their columns have exactly one 1 in each row, as `get_dummies` writes them."""
    ones: Any = 0
    for count, name in enumerate(names, start=1):
        if not columns[name].isin([0, 1]).all() or len(columns[name]) != len(columns[names[0]]):
            break
        ones = ones + columns[name].to_numpy(int)
        if np.all(ones == 1):
            return names[:count]
    return []
