"""What `certify` finds."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from nnverify.arrays import Array
from nnverify.certificates.claims.lipschitz import LipschitzStatement
from nnverify.certificates.claims.robustness import (
    RobustnessCertificate,
    RobustnessClaim,
    RobustnessProof,
    StoredRows,
)
from nnverify.certificates.saving import save_certificate
from nnverify.names import PathLike
from nnverify.network.graph import Network
from nnverify.proof.boxes import BoxEvidence
from nnverify.proof.refutation import Refutation
from nnverify.questions.certify.certifier import Goal
from nnverify.questions.certify.verdicts import Verdicts
from nnverify.readers.data.labelled import Labelled
from nnverify.runs.records import CERTIFIED


@dataclass(frozen=True, repr=False, eq=False)
class Certification(Verdicts):
    """The result of `certify`: the verdicts, with the data and the model that a certificate needs."""

    _labelled: Labelled
    _goals: Sequence[Goal]
    _margins: LipschitzStatement | None

    @property
    def _network(self) -> Network:
        return self._labelled.inputs.network

    def save_certificate(self, path: PathLike) -> None:
        """Write a certificate of every "certified" and "falsified" verdict, for `nnverify check`."""
        network, inputs, records = self._network, self._labelled.inputs, self._records
        witnesses = self.counterexamples
        certified = [k for k, record in enumerate(records) if record.has(CERTIFIED)]
        falsified = [
            k
            for k, record in enumerate(records)
            # A run of an earlier version may hold a counterexample that rests on rounding.
            if record.index in witnesses and self._goals[k].is_missed_at(network, witnesses[record.index])
        ]
        claim = RobustnessClaim(
            **vars(self._stored(certified, self.certified_radii)),
            norm=self._settings.norm,
            clip=inputs.clip,
            scale=inputs.scale,
            falsified=self._stored(falsified, self.falsified_radii),
            normalisation=network.normalisation,
            features=inputs.features,
            tolerance=self._labelled.tolerance,
            transformation=(transformation := self._settings.transformation),
        )
        kind = BoxEvidence if transformation else Refutation
        proofs: Any = tuple((packed := records[k].proof) and packed.unpacked(network, kind) for k in certified)
        parameters = [records[k].parameters for k in falsified]
        proof = RobustnessProof(
            constants=self._margins,
            inputs=() if transformation else proofs,
            counterexamples=np.array([records[k].witness for k in falsified], float).reshape(-1, network.input_size),
            boxes=proofs if transformation else (),
            parameters=np.array(parameters, float).reshape(-1, len(transformation.axes)) if transformation else None,
        )
        save_certificate(RobustnessCertificate(network.sha256, claim, proof), path, network)

    def _stored(self, chosen: list[int], radii: Array) -> StoredRows:
        data, targets = self._labelled.inputs, self._labelled.targets
        places = np.array(chosen, int)
        return StoredRows(
            data.unscaled(places),
            self._labelled.labels[places],
            data.data.indices[places],
            radii[places],
            targets=None if targets is None else targets[places],
        )
