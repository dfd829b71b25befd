"""Check again what an old run folder holds, if it may be about another function or about other regions."""

from dataclasses import replace

import numpy as np

from nnverify.certificates.schema import holds
from nnverify.proof.crown import NeuronBounds
from nnverify.prover.attacks.real_rows import Discrete
from nnverify.questions.certify.certifier import Certifier, Task
from nnverify.readers.data.feature_regions import region_of
from nnverify.runs.records import CERTIFIED, FALSIFIED, MISCLASSIFIED, Record


def audited(record: Record, certifier: Certifier, task: Task, is_doubtful: bool) -> Record | None:
    """Check the stored record of an input that meets its goal. Return it, or None if it must be done again.

    Where the function `is_doubtful`, only what has been proved again is kept.
    """
    if record.has(MISCLASSIFIED) or (is_doubtful and record.is_open):
        return None
    by_verdict = list(zip(record.radii or certifier.radii, record.verdicts))
    certified = [radius for radius, entry in by_verdict if entry.verdict == CERTIFIED]
    falsified = [radius for radius, entry in by_verdict if entry.verdict == FALSIFIED]
    if falsified and not _is_counterexample(record, certifier, task, min(falsified)):
        return None
    margins = list[float]()
    if certified and not holds(lambda: margins.append(_proved_margin(record, certifier, task, max(certified)))):
        return None
    if not is_doubtful:
        return record
    verdicts = [
        replace(entry, margin_bound=min(*margins, entry.margin_bound or np.inf) if entry.verdict == CERTIFIED else None)
        for entry in record.verdicts
    ]
    return replace(record, verdicts=verdicts)


def _is_counterexample(record: Record, certifier: Certifier, task: Task, radius: float) -> bool:
    if record.witness is None or record.witness.shape != task.point.shape:
        return False
    witness, features = record.witness.astype(float), certifier.features
    if features is None:
        is_inside = region_of(task.point, radius, certifier.norm, certifier.clip, None).contains(witness)
    else:
        is_inside = features.distance(task.point, witness, certifier.norm) <= radius
    is_real = np.array_equal(Discrete.of(certifier.network).nearest(witness), witness)
    return is_inside and is_real and task.goal.is_missed_at(certifier.network, witness)


def _proved_margin(record: Record, certifier: Certifier, task: Task, radius: float) -> float:
    """Return the margin that the record proves. Unless it is positive, raise what `holds` catches."""
    query = certifier.query(task, radius)
    by_constants = [group.bound for group in query.groups if group.bound < 0]
    if query.is_refuted:
        return -max(by_constants)
    if record.proof is None:
        raise ValueError("it has no proof")
    groups = [None if group.bound < 0 else group.rows for group in query.groups]
    highest = record.proof.unpacked(certifier.network).require(
        NeuronBounds(query.layers, query.region.outer), groups, "an input"
    )
    return -max([highest, *by_constants])
