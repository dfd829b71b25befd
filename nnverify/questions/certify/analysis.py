"""Which inputs of a data set keep their label within a radius?

The plan: the labels themselves, the global margins where they pay, and then `prover/plans/rows.py` for each
input left.
"""

import time
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from nnverify.arrays import Array
from nnverify.certificates.chance import chance_notices
from nnverify.certificates.claims.lipschitz import LipschitzStatement
from nnverify.certificates.claims.robustness import Label, class_count, goals_of, margin_constants, negative_margins_at
from nnverify.certificates.schema import holds
from nnverify.deadlines import Deadline
from nnverify.errors import InputError, flag
from nnverify.network.graph import Network, as_floats
from nnverify.network.layers import require_relus
from nnverify.network.regions import checked_radius
from nnverify.progress import Progress
from nnverify.proof.points import output_ranges
from nnverify.prover.settings import Settings
from nnverify.questions.certify.audit import audited
from nnverify.questions.certify.certifier import Certifier, Goal, Task
from nnverify.questions.certify.largest_radius import RadiusSearch
from nnverify.questions.certify.margins import bounded_margins, margins_pay
from nnverify.questions.certify.result import Certification
from nnverify.questions.certify.transformed import TransformationCertifier
from nnverify.readers.data.labelled import Labelled, predicted
from nnverify.runs.datasets import DatasetRun
from nnverify.runs.journal import Journal
from nnverify.runs.records import CERTIFIED, FALSIFIED, MISCLASSIFIED, UNDECIDED, Record, RunSettings, Verdict
from nnverify.runs.workers import Workers
from nnverify.solvers import costs

_FEWEST_FOR_ACCURACY = 10
_NEAR_CHANCE = 0.15
_MARGINS_TIME = 0.25  # of the time limits of all inputs together
_TRIES_PER_RADIUS = 15  # how many radii a search of the largest one usually tries
_USUAL_OTHER_CLASSES = 3  # that need a semidefinite bound
_WORKER_START = costs.seconds(1.0)
_MOST_COPIED_NEURONS = 2_000_000  # a worker then takes about a gigabyte


def checked_radii(eps: float | Sequence[float] | str) -> tuple[float, ...]:
    """Return the radii in rising order. For "max" return none, which stands for a search of the largest."""
    if isinstance(eps, str) and eps == "max":
        return ()
    radii = as_floats(eps, "eps")
    if radii.ndim > 1 or not radii.size:
        raise InputError(f"eps must be a radius or a flat list of radii, not an array of shape {radii.shape}")
    return tuple(sorted(set(map(checked_radius, radii.ravel().tolist()))))


def certify_inputs(
    labelled: Labelled,
    run: RunSettings,
    settings: Settings,
    journal: Journal[Record] | None,
) -> Certification:
    """Decide each input at each radius, and resume from the journal if there is one."""
    began = time.monotonic()
    data, network = labelled.inputs, labelled.inputs.network
    if settings.method == "lipschitz" and labelled.classes is None:
        raise InputError(
            f"the method lipschitz is for one class a row; with {flag('tolerance')} or several labels, take auto"
        )
    if settings.method == "lipschitz" and run.transformation:
        raise InputError("the method lipschitz is for a radius; with a transformation, take auto")
    if not isinstance(settings.method, str):
        require_relus(network.layers, "every method but auto, lipschitz and linear")
    rows = data.data.indices.tolist()
    workers = Workers(settings.jobs, settings.scheduler)
    results = DatasetRun[Record](rows, journal, workers, settings.report, lambda record: record.verdicts[-1].verdict)
    places = {row: k for k, row in enumerate(rows)}
    notices = [*network.notices, *data.notices]
    results.resume()
    goals = goals_of(network, data, labelled.labels, labelled.targets, labelled.tolerance)
    row_bounds = _open_inputs(labelled, goals, run, results)
    earlier = journal.earlier if journal else {}

    has_margins = labelled.classes and not run.transformation
    margins, margin_notices = (
        _margins(labelled, run, row_bounds, results, settings.report) if has_margins else (None, [])
    )
    timeout = settings.timeout
    if timeout is not None:  # the margins count against the limit
        timeout = max(0.0, timeout - (time.monotonic() - began) / max(1, len(row_bounds)))
    kind = partial(TransformationCertifier, transformation=run.transformation) if run.transformation else Certifier
    certifier = kind(
        network=network.without_runtime(),
        radii=run.eps,
        norm=run.norm,
        clip=data.clip,
        features=data.features,
        constants=margin_constants(network, margins),
        settings=settings.for_worker(timeout),
    )

    def task(k: int) -> Task:
        return Task(rows[k], data[k], goals[k], row_bounds[k], earlier.get(rows[k]))

    is_doubtful = journal is not None and journal.format.is_doubtful(journal.network)
    results.audit(
        (rows[k] for k in row_bounds),
        lambda stored: audited(stored, certifier, task(places[stored.index]), is_doubtful),
    )
    new = (k for k in row_bounds if run.eps and rows[k] not in earlier and rows[k] not in results.records)
    by_constants = (certifier.by_constants(task(k)) for k in new)
    results.add(
        [found for found in by_constants if settings.method == "lipschitz" or found.verdicts[-1].verdict != UNDECIDED]
    )
    records = results.finish(
        certifier if run.eps or (run.transformation and run.transformation.searched) else RadiusSearch(certifier),
        task,
        _useful_jobs(
            len(results.waiting) * (1 if run.eps and not run.transformation else _TRIES_PER_RADIUS), network, timeout
        ),
        lambda record: _confirmed(record, network, goals[places[record.index]]),
    )
    notices += [*margin_notices, *(notice for record in records for notice in record.notices)]
    notices += chance_notices(margins, [record.proof.document for record in records if record.proof])
    notices += _accuracy_notices(records, class_count(network)) if labelled.classes else []
    return Certification(
        notices=tuple(notices),
        _labelled=labelled,
        _goals=goals,
        _settings=run,
        _margins=margins,
        _records=records,
    )


def _open_inputs(
    labelled: Labelled, goals: Sequence[Goal], settings: RunSettings, results: DatasetRun[Record]
) -> dict[int, Array]:
    """Record the inputs that miss their goal themselves. Return `Task.row_bounds` for each of the others."""
    data, network, labels = labelled.inputs, labelled.inputs.network, labelled.labels
    row_bounds: dict[int, Array] = {}
    for chunk in data.chunks():
        places = np.array([k for k in range(len(data))[chunk] if data.data.indices[k] not in results.records], int)
        if not len(places):
            continue
        if labelled.classes is not None:
            right = places[predicted(network.scores(data[places])) == labels[places]]
            row_bounds.update(zip(right.tolist(), negative_margins_at(network, data[right], labels[right])))
        else:
            near = (k for k in places.tolist() if not goals[k].is_missed_at(network, data[k]))
            row_bounds.update((k, output_ranges(goals[k].layers(network), data[k])[1]) for k in near)
        wrong = [int(data.data.indices[k]) for k in places.tolist() if k not in row_bounds]
        if (journal := results.journal) is not None:
            for row in (row for row in wrong if row in journal.records and not journal.records[row].has(MISCLASSIFIED)):
                journal.forget(row)  # an earlier format has stored it for another function
        results.add([Record(row, [Verdict(MISCLASSIFIED) for _ in settings.eps or range(2)]) for row in wrong])
    return row_bounds


def _margins(
    labelled: Labelled,
    settings: RunSettings,
    row_bounds: dict[int, Array],
    results: DatasetRun[Record],
    progress: Progress,
) -> tuple[LipschitzStatement | None, list[str]]:
    """Return the global Lipschitz constants of the margins where they pay, with notices.

    A resumed run keeps the constants that its verdicts rest on.
    """
    network, journal, norm = labelled.inputs.network, results.journal, settings.norm
    bounded = partial(bounded_margins, network, norm, labelled.labels, progress=progress)
    if not (settings.eps or settings.method == "lipschitz"):
        return None, []
    stored = journal.margins() if journal else None
    if stored and journal and (not journal.format.needs_audit or holds(lambda: stored.check(network))):
        return stored, []
    if (
        journal
        and not journal.format.keeps_margins
        and any(record.has(CERTIFIED) for record in journal.records.values())
    ):
        return bounded(Deadline())
    deadline = Deadline(None if settings.timeout is None else settings.timeout * max(1, len(row_bounds)))
    if settings.method != "lipschitz":
        deadline = deadline.share(_MARGINS_TIME)
        least_margins = np.array([-bounds.max() for bounds in row_bounds.values()])
        if settings.method != "auto" or not margins_pay(network, norm, least_margins, settings.eps, deadline):
            return None, []
    margins, notices = bounded(deadline)
    results.add([])  # Ctrl-C may have cut them short
    if journal is not None:
        journal.keep_margins(margins, network)
    return margins, notices


def _confirmed(record: Record, network: Network, goal: Goal) -> Record:
    """Return the record, without its counterexample unless the model's own runtime is fooled too."""
    if record.witness is None:
        return record
    outputs = network.replay(record.witness[None].astype(float))
    if predicted(outputs)[0] != goal.label if isinstance(goal, Label) else goal.is_missed_by(outputs[0], outputs[0]):
        return record
    verdicts = [replace(v, verdict=UNDECIDED, method="") if v.verdict == FALSIFIED else v for v in record.verdicts]
    radii, shares = (pair and (pair[0], np.inf) for pair in (record.radii, record.shares))
    return replace(record, verdicts=verdicts, witness=None, radii=radii, parameters=None, shares=shares)


def _accuracy_notices(records: list[Record], classes: int) -> list[str]:
    accuracy = np.mean([not record.has(MISCLASSIFIED) for record in records])
    if len(records) < _FEWEST_FOR_ACCURACY or accuracy >= 1 / classes + _NEAR_CHANCE:
        return []
    advice = f"the inputs may need another {flag('scale')}, or {flag('mean')} and {flag('std')}"
    return [f"clean accuracy is {accuracy:.0%}, near chance: {advice}"]


def _useful_jobs(questions: int, network: Network, timeout: float | None) -> int:
    """Return how many workers have enough work to repay their start. A network that fills much memory gets one."""
    size = costs.NetworkSize.of(network.layers[:-1], network.input_size)
    each = costs.linear_ranges(size) + _USUAL_OTHER_CLASSES * costs.cut_bound(size) + costs.seconds(timeout or 0)
    return 1 if size.neurons > _MOST_COPIED_NEURONS else max(1, int(questions * each / _WORKER_START))
