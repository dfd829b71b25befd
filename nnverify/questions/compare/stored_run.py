"""Read what a finished run of `certify` has left in its folder, without the model or the data."""

import json
from dataclasses import dataclass, fields
from functools import cached_property
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from nnverify.arrays import Array
from nnverify.certificates.archive import read_archive
from nnverify.errors import InputError
from nnverify.names import PathLike
from nnverify.questions.certify.verdicts import Verdicts
from nnverify.runs.journal import entries_of, read_marker
from nnverify.runs.record_lines import record_lines
from nnverify.runs.records import RunSettings
from nnverify.storage import REPORT_CERTIFICATE

# The settings that say which model was certified, and with what effort. All others are part of the question.
_MAY_DIFFER = ("model_sha256", "input_shape", "method", "solver", "timeout", "seed")
_IN_WORDS = {
    "data_sha256": "the data (its values, labels, rows or scale)",
    "eps": "the radii",
    "options_sha256": "the scales or the ranges of the features",
}


@dataclass(frozen=True)
class StoredRun:
    """A run's verdicts, with the names of its `model` and its `data`."""

    folder: Path
    model: str
    data: str
    verdicts: Verdicts

    @classmethod
    def read(cls, folder: PathLike) -> "StoredRun":
        folder = Path(folder)
        if not (folder / "run.json").is_file():
            raise InputError(f"{folder}: it has no run.json, so it is no run folder of certify")
        try:
            settings = msgspec.convert(read_marker(folder), RunSettings)
            if settings.targets is not None:
                raise InputError(f"{folder}: it is a run of lipschitz, and only runs of certify are compared")
            lines = entries_of((folder / "results.jsonl").read_bytes(), record_lines(settings))
            records = {record.index: record for _, record in lines}
            summary = json.loads((folder / "summary.json").read_bytes())
            model, data, total = str(summary["model"]), str(summary["data"]), summary["summary"][0]["total"]
        except FileNotFoundError:
            total = None
        except InputError:
            raise
        except (OSError, ValueError, TypeError, LookupError, msgspec.ValidationError) as error:
            raise InputError(f"{folder}: its files are damaged or cannot be read: {error}") from None
        if total is None or total != len(records):
            raise InputError(f"{folder}: the run is unfinished; the command that began it resumes it")
        return cls(folder, model, data, Verdicts(_settings=settings, _records=[records[k] for k in sorted(records)]))

    @property
    def settings(self) -> RunSettings:
        return self.verdicts._settings

    @cached_property
    def _claim(self) -> dict[str, Any] | None:
        """The claim of the run's certificate, if it has one."""
        path = self.folder / REPORT_CERTIFICATE
        return read_archive(path)[1].get("claim") if path.is_file() else None

    def certified_input(self, row: int) -> Array | None:
        """Return a flat input that this run has certified, or None if there is no certificate to take it from."""
        if self._claim is None or not len(places := np.flatnonzero(self._claim["indices"] == row)):
            return None
        return self._claim["inputs"][places[0]] / self._claim["scale"]

    def differences(self, other: "StoredRun") -> list[str]:
        """Name what keeps two runs from being about the same data and the same question."""
        names = (entry.name for entry in fields(RunSettings) if entry.name not in _MAY_DIFFER)
        pairs = {name: (getattr(self.settings, name), getattr(other.settings, name)) for name in names}
        differing = {name: pair for name, pair in pairs.items() if pair[0] != pair[1]}
        if "options_sha256" in differing and self._has_features_of(other):
            del differing["options_sha256"]  # it covers the normalisation too, which belongs to the model
        return [
            _IN_WORDS.get(name, f"the {name}") + ("" if "sha256" in name else " ({} and {})".format(*map(_shown, pair)))
            for name, pair in differing.items()
        ]

    def _has_features_of(self, other: "StoredRun") -> bool:
        if self._claim is None or other._claim is None:
            return False
        ours, theirs = (claim.get("features") or {} for claim in (self._claim, other._claim))
        return ours.keys() == theirs.keys() and all(np.array_equal(ours[key], theirs[key]) for key in ours)


def _shown(value: Any) -> str:
    return "none" if value is None else "max" if value == () else json.dumps(value, default=str).strip('"')
