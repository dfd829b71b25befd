"""Match features by name: a table's columns with a model's inputs, and a Series or a dictionary with the columns."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from nnverify.errors import InputError, quoted
from nnverify.network.graph import Network
from nnverify.readers.data.dataset import Dataset

_MOST_LISTED = 6
_BY_POSITION = "values that come with names are taken by position, since the features have no names"


def by_name(given: Any) -> dict[str, Any] | None:
    """Of a dictionary, a Series or a DataFrame of one row. None for anything else, or if the names only count."""
    if hasattr(given, "columns") and hasattr(given, "iloc") and len(given) == 1:
        given = given.iloc[0]
    is_series = hasattr(given, "iloc") and not hasattr(given, "columns")
    if not (isinstance(given, Mapping) or (is_series and list(given.index) != list(range(len(given))))):
        return None
    named = {str(name): value for name, value in given.items()}
    if len(named) < len(given):
        raise InputError("a feature is named twice among the values that are given by name")
    return named


def _listed(names: Iterable[str]) -> str:
    shown = list(map(quoted, names))
    return ", ".join(shown[:_MOST_LISTED]) + (", ..." if shown[_MOST_LISTED:] else "")


def _plain(name: str) -> str:
    """Exporters put underscores in the place of other signs."""
    return re.sub(r"\W", "_", name.strip()).lower()


def _input_names(network: Network) -> tuple[str, ...]:
    return tuple(name for feature in network.features for name in feature.columns)


@dataclass(frozen=True)
class Names:
    """Of the `features`, in the data's order. The `others` are the rest of a table's columns."""

    features: tuple[str, ...] = ()
    others: tuple[str, ...] = ()

    @classmethod
    def of(cls, data: Dataset | None, network: Network) -> "Names":
        if data is None or data.columns is None or not data.columns.names:
            return cls(_input_names(network))
        return cls(data.columns.names, data.columns.other_names)

    def matched(self, network: Network, place: str) -> tuple[tuple[int, ...] | None, tuple[str, ...]]:
        """The place of each of the model's inputs if they differ, and notices."""
        wanted = _input_names(network)
        if not wanted or wanted == self.features:
            return None, ()
        spelled = str if set(wanted) <= set(self.features) else _plain
        own = list(map(spelled, self.features))
        missing = [name for name in wanted if own.count(spelled(name)) != 1]
        if len(missing) == len(wanted):
            return None, (f"the columns are taken by position, as the model's inputs {_listed(wanted)}",)
        if missing:
            raise InputError(f"{place}: it needs one column for each input of {network.name}, also {_listed(missing)}")
        order = tuple(own.index(spelled(name)) for name in wanted)
        unused = [name for k, name in enumerate(self.features) if k not in order]
        notice = "the columns are matched with the model's inputs by name"
        return order, (notice + (f", which leaves out {_listed(unused)}" if unused else ""),)

    def notices_on(self, *given: Any) -> list[str]:
        return [_BY_POSITION] if not self.features and any(by_name(one) is not None for one in given) else []

    def in_order(self, given: Any, what: str, unnamed: float | None) -> Any:
        """Values without names stay as they are, and so does a Series if the features have no names."""
        named = by_name(given)
        if named is None or not (self.features or isinstance(given, Mapping)):
            return given
        if not self.features:
            raise InputError(f"{what} is given by name, but the features have no names; give a list, or a table")
        if unknown := [name for name in named if name not in (*self.features, *self.others)]:
            raise InputError(f"{what} names {_listed(unknown)}, but the features are {_listed(self.features)}")
        if unnamed is None and (missing := [name for name in self.features if name not in named]):
            raise InputError(f"{what} has no value for {_listed(missing)}")
        return [named.get(name, unnamed) for name in self.features]
