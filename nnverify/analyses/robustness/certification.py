"""What `certify` finds."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from nnverify.analyses.robustness.one_input import CERTIFIED, VERDICTS, Record
from nnverify.arrays import Array
from nnverify.certificates.archive import Certificate, unpacked
from nnverify.errors import InputError
from nnverify.network.graph import Network
from nnverify.readers.data.inputs import Inputs
from nnverify.storage import PathLike


@dataclass(frozen=True, repr=False, eq=False)
class Certification:
    notices: tuple[str, ...]
    seconds: float
    _network: Network
    _inputs: Inputs
    _settings: dict[str, Any]
    _constants: dict[str, Any] | None
    _records: list[Record]

    @property
    def summary(self) -> list[dict[str, Any]]:
        """Per radius: eps, total, and how many are certified, falsified, misclassified and undecided."""
        columns = [(radius, self.verdicts(radius)) for radius in self._settings["eps"]]
        return [
            {"eps": radius, "total": len(found), **{name: found.count(name) for name in VERDICTS}}
            for radius, found in columns
        ]

    def verdicts(self, eps: float | None = None) -> list[str]:
        """One per input, in the data's order."""
        radii = self._settings["eps"]
        matches = [k for k, radius in enumerate(radii) if eps is None or radius == eps]
        matches = matches or [k for k, radius in enumerate(radii) if math.isclose(radius, eps or 0, rel_tol=1e-7)]
        if len(matches) != 1:
            raise InputError(f"choose one of the radii of this run, {', '.join(map(str, radii))}, not {eps}")
        return [record.verdicts[matches[0]].verdict for record in self._records]

    def ratio(self, eps: float | None = None) -> float:
        """The certified share of all inputs."""
        return self.verdicts(eps).count(CERTIFIED) / len(self._records)

    @property
    def counterexamples(self) -> dict[int, Array]:
        """By row: a flat input that the model misclassifies, within the least radius at which the row is falsified."""
        return {record.index: record.witness.astype(float) for record in self._records if record.witness is not None}

    def save_certificate(self, path: PathLike) -> None:
        """Write a certificate of every "certified" verdict, for `nnverify check`."""
        counts = np.array([sum(entry.verdict == CERTIFIED for entry in record.verdicts) for record in self._records])
        kept, data = np.flatnonzero(counts), self._inputs
        claim = {
            "norm": self._settings["norm"],
            "clip": data.clip,
            "scale": data.scale,
            "inputs": data.data.values[kept].astype(np.uint8 if data.data.values.dtype == np.uint8 else float),
            "labels": data.labels[kept],
            "indices": data.data.indices[kept],
            "radii": np.array(self._settings["eps"])[counts[kept] - 1],
        }
        proofs = [proof and unpacked(*proof) for proof in (self._records[k].proof for k in kept)]
        if any(piece and piece["kind"] == "too large" for proof in proofs if proof for piece in proof["groups"]):
            raise InputError("there is no certificate: a search tree was too large to keep; use a shorter timeout")
        Certificate("certify", self._network.sha256, claim, {"constants": self._constants, "inputs": proofs}).save(path)

    def __repr__(self) -> str:
        parts = (f"{row['certified']} of {row['total']} at {row['eps']:g}" for row in self.summary)
        return f"{type(self).__name__}(certified: {', '.join(parts)})"
