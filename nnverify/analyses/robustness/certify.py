"""Which inputs of a data set keep their label within a radius?

The plan: the labels themselves, the global margins where they pay, and then `certify_plan.py` for each input left.
"""

import time
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from nnverify import costs
from nnverify.analyses.polynomial.methods import Method
from nnverify.analyses.robustness.audit import audited
from nnverify.analyses.robustness.certification import Certification
from nnverify.analyses.robustness.certifier import Certifier, Goal, Task
from nnverify.analyses.robustness.largest_radius import RadiusSearch
from nnverify.analyses.robustness.margins import bounded_margins, margins_pay
from nnverify.arrays import Array
from nnverify.certificates.claims.lipschitz import LipschitzStatement
from nnverify.certificates.claims.robustness import Label, class_count, goals_of, margin_constants, rivals_at
from nnverify.certificates.schema import holds
from nnverify.cores import one_thread
from nnverify.deadlines import Deadline, Progress, interrupted
from nnverify.errors import InputError, worded
from nnverify.network.graph import Network, as_floats
from nnverify.network.layers import require_relus
from nnverify.network.regions import checked_radius
from nnverify.proof.points import output_ranges
from nnverify.readers.data.labelled import Labelled, predicted
from nnverify.runs.journal import Journal
from nnverify.runs.records import CERTIFIED, FALSIFIED, MISCLASSIFIED, UNDECIDED, Record, RunSettings, Verdict
from nnverify.runs.workers import Workers, core_count

_FEWEST_FOR_ACCURACY = 10
_NEAR_CHANCE = 0.15


def checked_radii(eps: float | Sequence[float] | str) -> tuple[float, ...]:
    """None at all stand for a search of the largest one."""
    if isinstance(eps, str) and eps == "max":
        return ()
    radii = as_floats(eps, "eps")
    if radii.ndim > 1 or not radii.size:
        raise InputError(f"eps must be a radius or a flat list of radii, not an array of shape {radii.shape}")
    return tuple(sorted(set(map(checked_radius, radii.ravel().tolist()))))


@dataclass
class _Results:
    """The records by row, as they come."""

    total: int
    journal: Journal[Record] | None
    progress: Progress
    records: dict[int, Record] = field(default_factory=dict)
    counts: Counter[str] = field(default_factory=Counter)

    def add(self, new: list[Record]) -> None:
        if interrupted.is_set():  # work that was cut short is no result
            raise KeyboardInterrupt
        if self.journal is not None:
            self.journal.add(new)
        self.records.update((record.index, record) for record in new)
        self.counts.update(record.verdicts[-1].verdict for record in new)
        counts = ", ".join(f"{count} {name}" for name, count in sorted(self.counts.items()))
        self.progress(f"{len(self.records)}/{self.total} inputs: {counts}")


def certify_inputs(
    labelled: Labelled,
    settings: RunSettings,
    *,
    method: Method | str,
    workers: Workers,
    journal: Journal[Record] | None,
    progress: Progress,
) -> Certification:
    began = time.monotonic()
    data, network = labelled.inputs, labelled.inputs.network
    if method == "lipschitz" and labelled.classes is None:
        raise InputError("the method lipschitz is for one class a row; with --tolerance or several labels, take auto")
    if not isinstance(method, str):
        require_relus(network.layers, "every method but auto, lipschitz and linear")
    rows = data.data.indices.tolist()
    results = _Results(len(data), journal, progress)
    notices = [*network.notices, *data.notices]
    if journal is not None and not journal.needs_audit:
        results.add([journal.records[row] for row in rows if row in journal.records])
    goals = goals_of(network, data, labelled.labels, labelled.targets, labelled.tolerance)
    rivals = _open_inputs(labelled, goals, settings, results)
    earlier = journal.earlier if journal else {}

    margins, margin_notices = _margins(labelled, settings, rivals, results) if labelled.classes else (None, [])
    timeout = settings.timeout
    if timeout is not None:  # the margins count against the limit
        timeout = max(0.0, timeout - (time.monotonic() - began) / max(1, len(rivals)))
    certifier = Certifier(
        network=network.without_runtime(),
        radii=settings.eps,
        euclidean=settings.norm == "2",
        clip=data.clip,
        features=data.features,
        constants=margin_constants(network, margins),
        method=method,
        solver=settings.solver,
        timeout=timeout,
        seed=settings.seed,
    )

    def task(k: int) -> Task:
        return Task(rows[k], data[k], goals[k], rivals[k], earlier.get(rows[k]))

    if journal is not None and journal.needs_audit:
        _audit(journal, certifier, map(task, rivals), results)
    new = (k for k in rivals if settings.eps and rows[k] not in earlier and rows[k] not in results.records)
    by_constants = (certifier.by_constants(task(k)) for k in new)
    results.add([one for one in by_constants if method == "lipschitz" or one.verdicts[-1].verdict != UNDECIDED])
    waiting = [k for k in rivals if rows[k] not in results.records]
    size = costs.Size.of(network.layers[:-1], network.input_size)
    places = {row: k for k, row in enumerate(rows)}
    work = certifier if settings.eps else RadiusSearch(certifier)
    tries = 1 if settings.eps else costs.TRIES_PER_RADIUS
    jobs = min(workers.jobs or costs.workers_for(tries * len(waiting), size, core_count(), timeout), len(waiting))
    for record in replace(workers, jobs=jobs).mapped(work, map(task, waiting)):
        results.add([_confirmed(record, network, goals[places[record.index]])])
    results.add([])

    records = [results.records[row] for row in rows]
    notices += [*margin_notices, *(notice for record in records for notice in record.notices)]
    notices += _accuracy_notices(records, class_count(network)) if labelled.classes else []
    return Certification(
        notices=tuple(dict.fromkeys(map(worded, notices))),
        seconds=time.monotonic() - began,
        _labelled=labelled,
        _goals=goals,
        _settings=settings,
        _margins=margins,
        _records=records,
        _is_literal=journal is not None and journal.is_literal,
    )


def _audit(journal: Journal[Record], certifier: Certifier, tasks: Iterable[Task], results: _Results) -> None:
    """Take over the stored records that are confirmed."""
    for task in tasks:
        stored = journal.earlier if task.earlier else journal.records
        if task.index in stored:
            with one_thread():
                record = audited(stored[task.index], certifier, task, journal.is_doubtful)
            if record is None:
                journal.forget(task.index)
            elif not task.earlier:
                results.add([record])


def _open_inputs(
    labelled: Labelled, goals: Sequence[Goal], settings: RunSettings, results: _Results
) -> dict[int, Array]:
    """Record the inputs that miss their goal themselves. Returns, by the places of the others, their `Task.rivals`."""
    data, network, labels = labelled.inputs, labelled.inputs.network, labelled.labels
    rivals: dict[int, Array] = {}
    for chunk in data.chunks():
        places = np.array([k for k in range(len(data))[chunk] if data.data.indices[k] not in results.records], int)
        if not len(places):
            continue
        if labelled.classes is not None:
            right = places[predicted(network(data[places])) == labels[places]]
            rivals.update(zip(right.tolist(), rivals_at(network, data[right], labels[right])))
        else:
            near = (k for k in places.tolist() if not goals[k].is_missed_at(network, data[k]))
            rivals.update((k, output_ranges(goals[k].layers(network), data[k])[1]) for k in near)
        wrong = [int(data.data.indices[k]) for k in places.tolist() if k not in rivals]
        if (journal := results.journal) is not None:
            for row in (row for row in wrong if row in journal.records and not journal.records[row].has(MISCLASSIFIED)):
                journal.forget(row)  # an earlier format has stored it for another function
        results.add([Record(row, [Verdict(MISCLASSIFIED) for _ in settings.eps or range(2)]) for row in wrong])
    return rivals


def _margins(
    labelled: Labelled, settings: RunSettings, rivals: dict[int, Array], results: _Results
) -> tuple[LipschitzStatement | None, list[str]]:
    """A resumed run keeps the margins that its verdicts rest on."""
    network, journal, euclidean = labelled.inputs.network, results.journal, settings.norm == "2"
    bounded = partial(bounded_margins, network, euclidean, labelled.labels, progress=results.progress)
    if not (settings.eps or settings.method == "lipschitz"):
        return None, []
    stored = journal.margins() if journal else None
    if stored and journal and (not journal.needs_audit or holds(lambda: stored.check(network))):
        return stored, []
    if journal and journal.format == 1 and any(record.has(CERTIFIED) for record in journal.records.values()):
        return bounded(Deadline())  # format 1 did not keep them
    deadline = Deadline(None if settings.timeout is None else settings.timeout * max(1, len(rivals)))
    if settings.method != "lipschitz":
        deadline = deadline.share(costs.MARGINS_TIME)
        leads = np.array([-own.max() for own in rivals.values()])
        if settings.method != "auto" or not margins_pay(network, euclidean, leads, settings.eps, deadline):
            return None, []
    margins, notices = bounded(deadline)
    results.add([])  # Ctrl-C may have cut them short
    if journal is not None:
        journal.keep_margins(margins)
    return margins, notices


def _confirmed(record: Record, network: Network, goal: Goal) -> Record:
    """A counterexample counts only if the model's own runtime is fooled too."""
    if record.witness is None:
        return record
    outputs = network.replay(record.witness[None].astype(float))
    if predicted(outputs)[0] != goal.label if isinstance(goal, Label) else goal.is_missed_by(outputs[0], outputs[0]):
        return record
    verdicts = [replace(v, verdict=UNDECIDED, method="") if v.verdict == FALSIFIED else v for v in record.verdicts]
    return replace(record, verdicts=verdicts, witness=None, radii=record.radii and (record.radii[0], np.inf))


def _accuracy_notices(records: list[Record], classes: int) -> list[str]:
    accuracy = np.mean([not record.has(MISCLASSIFIED) for record in records])
    if len(records) < _FEWEST_FOR_ACCURACY or accuracy >= 1 / classes + _NEAR_CHANCE:
        return []
    advice = "the inputs may need another --scale, or --mean and --std"
    return [f"clean accuracy is {accuracy:.0%}, near chance: {advice}"]
