"""What `certify` finds."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from nnverify.arrays import Array
from nnverify.certificates.check import save_certificate
from nnverify.certificates.claims.lipschitz import LipschitzStatement
from nnverify.certificates.claims.robustness import (
    Margins,
    RobustnessCertificate,
    RobustnessClaim,
    RobustnessProof,
    StoredRows,
    loses_label,
)
from nnverify.decimals import at_most
from nnverify.errors import InputError
from nnverify.network.graph import Network
from nnverify.readers.data.inputs import Inputs
from nnverify.runs.records import CERTIFIED, FALSIFIED, VERDICTS, Record, RunSettings
from nnverify.storage import PathLike

_SAME_RADIUS = 1e-7  # relative: a radius that went through single precision still finds its run


@dataclass(frozen=True, repr=False, eq=False)
class Certification:
    notices: tuple[str, ...]
    seconds: float
    _network: Network
    _inputs: Inputs
    _settings: RunSettings
    _margins: LipschitzStatement | None
    _records: list[Record]

    @property
    def summary(self) -> list[dict[str, Any]]:
        """Per radius: eps, total, and how many are certified, falsified, misclassified and undecided."""
        columns = [(radius, self.verdicts(radius)) for radius in self._settings.eps]
        return [
            {"eps": radius, "total": len(found), **{name: found.count(name) for name in VERDICTS}}
            for radius, found in columns
        ]

    def verdicts(self, eps: float | None = None) -> list[str]:
        """One per input, in the data's order."""
        radii = self._settings.eps
        matches = [k for k, radius in enumerate(radii) if eps is None or radius == eps]
        matches = matches or [
            k for k, radius in enumerate(radii) if math.isclose(radius, eps or 0, rel_tol=_SAME_RADIUS)
        ]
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
        """Write a certificate of every "certified" and "falsified" verdict, for `nnverify check`."""
        network = self._network
        records = self._records
        witnesses = self.counterexamples
        certified = {k: self._radii(record, CERTIFIED)[-1] for k, record in enumerate(records) if record.has(CERTIFIED)}
        falsified = {
            k: self._radii(record, FALSIFIED)[0]
            for k, record in enumerate(records)
            # A run of an earlier version may hold a counterexample that rests on rounding.
            if record.index in witnesses and loses_label(network, witnesses[record.index], self._inputs.labels[k])
        }
        claim = RobustnessClaim(
            **vars(self._stored(certified)),
            norm=self._settings.norm,
            clip=self._inputs.clip,
            scale=self._inputs.scale,
            falsified=self._stored(falsified),
        )
        packed = [records[k].proof for k in certified]
        proof = RobustnessProof(
            constants=None if self._margins is None else Margins(self._margins.claim, self._margins.proof),
            inputs=tuple(None if own is None else own.unpacked(network) for own in packed),
            counterexamples=np.array([records[k].witness for k in falsified], float).reshape(-1, network.input_size),
        )
        save_certificate(RobustnessCertificate(network.sha256, claim, proof), path)

    def _radii(self, record: Record, verdict: str) -> list[float]:
        return [radius for radius, entry in zip(self._settings.eps, record.verdicts) if entry.verdict == verdict]

    def _stored(self, radii: dict[int, float]) -> StoredRows:
        """`radii` has an entry for each place in the data."""
        data = self._inputs
        places = np.array(list(radii), int)
        return StoredRows(
            data.unscaled(places), data.labels[places], data.data.indices[places], np.array([*radii.values()])
        )

    def __repr__(self) -> str:
        parts = (f"{row['certified']} of {row['total']} at {at_most(row['eps'])}" for row in self.summary)
        return f"{type(self).__name__}(certified: {', '.join(parts)})"
