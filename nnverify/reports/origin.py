"""Where a report comes from: the command or the call that repeats it, and what `check` needs to confirm it."""

import numbers
import os
import shlex
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

from nnverify.errors import printable
from nnverify.names import PathLike

_FOR_DATA = {
    "labels": "--labels",
    "label_column": "--label-column",
    "drop_columns": "--drop-column",
    "classes": "--classes",
    "scale": "--scale",
    "channels": "--channels",
}
_REPEATED = ("label_column", "drop_columns")
_LONGEST_SHOWN = 200  # characters of one argument
_current = ContextVar["Origin | None"]("origin", default=None)


def _is_path(value: Any) -> bool:
    return isinstance(value, os.PathLike) or (isinstance(value, str) and "(declare-" not in value)


def _is_plain(value: Any) -> bool:
    """Return whether a value's `repr` says all of it."""
    if isinstance(value, list | tuple):
        return all(map(_is_plain, value))
    return value is None or isinstance(value, str | os.PathLike | numbers.Number | slice)


def shown(name: str, value: Any) -> str:
    """Return an argument as it would be written in a call. An array or a module is shown by the argument's name."""
    if isinstance(value, Mapping) and all(map(_is_plain, value.values())):
        return repr({key: os.fspath(item) if _is_path(item) else item for key, item in value.items()})
    text = repr(os.fspath(value) if isinstance(value, os.PathLike) else value) if _is_plain(value) else name
    return text if len(text) <= _LONGEST_SHOWN else name


@dataclass(frozen=True)
class Origin:
    """The command or call that repeats a report, and the arguments that check its certificate.

    `check` has the words after `nnverify check FILE`. For a model with no file, it is the rest of a Python call.
    """

    repeat: str
    check: tuple[str, ...] | str

    @classmethod
    def of(cls, repeat: str, given: Mapping[str, Any]) -> "Origin":
        if "model" not in given:
            return cls(printable(repeat), ())
        networks, shape = given.get("networks") or {}, given.get("input_shape")
        if not all(map(_is_path, [given["model"], *networks.values()])):
            more = (f", {name}={shown(name, given[name])}" for name in ("input_shape", "networks") if given.get(name))
            return cls(printable(repeat), shown("model", given["model"]) + "".join(more))
        words = ["--model", os.fspath(given["model"])]
        words += ["--input-shape", ",".join(map(str, shape))] if shape else []
        words += ["--property", os.fspath(given["spec"])] if _is_path(given.get("spec")) else []
        words += [word for name, path in networks.items() for word in ("--network", f"{name}={os.fspath(path)}")]
        return cls(printable(repeat), (*words, *_data_words(given)))

    def check_line(self, certificate: PathLike) -> str:
        if isinstance(self.check, str):
            return printable(f"nnverify.check({os.fspath(certificate)!r}, {self.check})")
        return printable(shlex.join(["nnverify", "check", os.fspath(certificate), *self.check]))


def _data_words(given: Mapping[str, Any]) -> Iterator[str]:
    """Yield the flags that tell `check` how the data was read, or nothing if flags cannot say it.

    The certificate holds its inputs in any case.
    """
    data, labels = given.get("data", given.get("inputs")), given.get("labels")
    if not (_is_path(data) and (labels is None or _is_path(labels)) and _is_plain(given.get("classes"))):
        return
    yield from ("--data", os.fspath(data))
    for name, flag in _FOR_DATA.items():
        value = given.get(name)
        parts = list(map(str, value)) if isinstance(value, list | tuple) else [] if value is None else [str(value)]
        for part in parts if name in _REPEATED or not parts else [",".join(parts)]:
            yield from (flag, part)


@contextmanager
def coming_from(origin: Origin) -> Iterator[None]:
    """Set the origin of the reports that are written within. An outer one wins, since commands call the functions."""
    token = _current.set(_current.get() or origin)
    try:
        yield
    finally:
        _current.reset(token)


def current_origin() -> Origin:
    origin = _current.get()
    assert origin is not None, "every command and every public function that writes a report sets it"
    return origin
