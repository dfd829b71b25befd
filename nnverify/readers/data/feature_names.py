"""Match features by name: a table's columns with a model's inputs, and a Series or a dictionary with the columns."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from nnverify.errors import InputError, quoted
from nnverify.network.graph import Network
from nnverify.readers.data.dataset import Dataset

_MOST_LISTED, _MOST_PLACED = 6, 20
_BY_POSITION = "values that come with names are taken by position, since the features have no names"


def by_name(given: Any) -> dict[str, Any] | None:
    """Return a dictionary, a Series or a DataFrame of one row as a dictionary.

    It is None for anything else, and for a Series whose index is just 0, 1, 2 and so on.
    """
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
    """Normalise a name: lower case, with underscores for punctuation, as exporters write it."""
    return re.sub(r"\W", "_", name.strip()).lower()


def model_columns(network: Network) -> tuple[str, ...]:
    """Return the names of the model's inputs, if it has any."""
    return tuple(name for feature in network.features for name in feature.columns)


def _are_only_numbered(names: Sequence[str]) -> bool:
    """Return whether the names are made up, as 0, 1, 2 or x1, x2, x3 are."""
    stem = names[0].removesuffix("0").removesuffix("1")
    return any(list(names) == [f"{stem}{start + k}" for k in range(len(names))] for start in (0, 1))


def _placed(names: Sequence[str]) -> str:
    shown = ", ".join(f"input {k} is {quoted(name)}" for k, name in enumerate(names[:_MOST_PLACED]))
    return shown + (f", and so on to {quoted(names[-1])}" if names[_MOST_PLACED:] else "")


@dataclass(frozen=True)
class Names:
    """The names of the `features`, in the data's order. The `others` are the rest of a table's columns."""

    features: tuple[str, ...] = ()
    others: tuple[str, ...] = ()
    are_given: bool = False  # by the data, and not by the model

    @classmethod
    def of(cls, data: Dataset | None, network: Network) -> "Names":
        if data is None or data.columns is None or not data.columns.names:
            return cls(model_columns(network))
        return cls(data.columns.names, data.columns.other_names, are_given=True)

    def matched(self, network: Network, place: str) -> tuple[tuple[int, ...] | None, tuple[str, ...]]:
        """Return the place of each of the model's inputs if they differ, and notices that say which name went where."""
        wanted = model_columns(network)
        if not self.are_given or (not wanted and _are_only_numbered(self.features)):
            return None, ()
        by_position = f"the columns are taken by position: {_placed(self.features)}"
        if not wanted:
            return None, (f"{network.name} does not name its inputs, so {by_position}",)
        spelled = str if set(wanted) <= set(self.features) else _plain
        places = {spelled(name): k for k, name in enumerate(self.features)}
        counts = Counter(map(spelled, self.features))
        missing = [name for name in wanted if counts[spelled(name)] != 1]
        are_made_up = _are_only_numbered(self.features) or _are_only_numbered(
            [feature.name for feature in network.features]
        )
        if len(missing) == len(wanted) and are_made_up:
            return None, (f"no column is named as the model's inputs {_listed(wanted)}, so {by_position}",)
        unread = {feature.name for feature in network.features if feature.is_dropped}
        if missing := [name for name in missing if name not in unread]:
            raise InputError(
                f"{place}: it needs one column for each input of {network.name}, also {_listed(missing)}; "
                f"it has {_listed(self.features)}"
            )
        order = tuple(places.get(spelled(name), 0) for name in wanted)  # any column will do for an unread input
        shown = [self.features[places[spelled(name)]] if spelled(name) in places else name for name in wanted]
        notices = [f"the columns are matched by name: {_placed(shown)}"]
        if unused := sorted(set(range(len(self.features))) - set(order)):
            notices.append(f"the model has no input for {_listed(self.features[k] for k in unused)}")
        return None if wanted == self.features else order, tuple(notices)

    def notices_on(self, *given: Any) -> list[str]:
        return [_BY_POSITION] if not self.features and any(by_name(values) is not None for values in given) else []

    def in_order(self, given: Any, what: str, unnamed: float | None) -> Any:
        """Put values that are given by name into the order of the features.

        Values without names stay as they are, and so does a Series if the features have no names.
        """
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
