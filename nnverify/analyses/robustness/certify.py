"""`certify`: which inputs of a data set keep their label within a radius?"""

import time
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from nnverify.analyses.lipschitz.analysis import lipschitz
from nnverify.analyses.polynomial.methods import Method, named_method
from nnverify.analyses.robustness.certification import Certification
from nnverify.analyses.robustness.one_input import (
    FALSIFIED,
    MISCLASSIFIED,
    UNDECIDED,
    Certifier,
    Record,
    Task,
    Verdict,
    predicted,
)
from nnverify.arrays import Array
from nnverify.certificates.claims.robustness import class_count, constants_of, rivals_at
from nnverify.errors import InputError
from nnverify.network.graph import Network, as_floats
from nnverify.network.regions import Clip, checked_radius, is_euclidean
from nnverify.readers.data.datasets import Dataset, read_dataset
from nnverify.readers.data.inputs import Inputs, fitted, load_for
from nnverify.resources import Deadline, checked_seed, interrupted
from nnverify.runs.journal import Journal
from nnverify.runs.workers import core_count, mapped
from nnverify.solvers.conic.choice import check_solver
from nnverify.storage import PathLike

_MOST_CLASSES = 30  # for which "auto" bounds all margins globally
_CHEAP = "the network is too large for semidefinite margin constants, so cheaper ones are used"


def certify(
    model: Any,
    inputs: Any,
    labels: Any = None,
    *,
    eps: float | Sequence[float],
    norm: str | float = "inf",
    clip: Clip | str | None = "auto",
    scale: float | None = None,
    rows: slice = slice(None),
    method: Method | str = "auto",
    solver: str = "auto",
    timeout: float | None = None,
    out: PathLike | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    seed: int = 0,
    input_shape: Sequence[int] | None = None,
    progress: Callable[[str], None] | None = None,
) -> Certification:
    """Prove for each input that nothing within a radius changes its class, or find something that does.

    Args:
        model: a path, a `Network` or a `torch.nn.Module`. One output means class 1 where it is positive.
        inputs: an array or tensor, with `labels`; a DataLoader; the path of a data set; or "mnist".
        eps: a radius, or several.
        norm: "inf" or 2.
        clip: `(low, high)` that regions are cut to, or None. By default byte images are cut to their range.
        scale: what the inputs are divided by; by default 255 for byte images, and otherwise 1.
        rows: the part of the data to use.
        method: "auto", "lipschitz", "linear", the name of a relaxation, or a value from `nnverify.pop`.
        solver: for a named relaxation, as in `lipschitz`.
        timeout: seconds per input. With "auto", branch and bound uses what is left of them.
        out: a folder that gets each result as it comes, and the report. The same call resumes it.
        jobs: worker processes; by default one per core.
        scheduler: the address of a Dask scheduler, whose workers then do the work.
        seed: for the attacks.
        input_shape: as in `load`; by default a module that needs one gets the shape of the inputs.
        progress: called with a short text as results come in.
    """
    began, report = time.monotonic(), progress or (lambda text: None)
    source = inputs if isinstance(inputs, Dataset) else read_dataset(inputs, labels)
    network = load_for(model, input_shape, source)
    euclidean, chosen = is_euclidean(norm), named_method(method, ("auto", "lipschitz", "linear"))
    radii = tuple(sorted({checked_radius(radius) for radius in as_floats(eps, "eps").ravel().tolist()}))
    if not radii or (jobs is not None and jobs < 1):
        raise InputError("give at least one radius, and at least one job")
    Deadline(timeout)
    check_solver(solver)
    data = fitted(source, rows, network, scale, clip)
    settings = {
        "model_sha256": network.sha256,
        "data_sha256": data.sha256,
        "eps": list(radii),
        "norm": "2" if euclidean else "inf",
        "clip": data.clip,
        "method": chosen if isinstance(chosen, str) else repr(chosen),
        "solver": solver,
        "timeout": timeout,
        "seed": checked_seed(seed),
    }
    journal = None if out is None else Journal(out, settings)
    stated, notices = None, [*network.notices, *data.notices]
    if chosen == "lipschitz" or (chosen == "auto" and class_count(network) <= _MOST_CLASSES):
        margins = lipschitz(
            network, margin="all" if network.output_size > 1 else None, norm=norm, witness=False, progress=report
        )
        stated, notices = (
            {"claim": margins._certificate.claim, "proof": margins._certificate.proof},
            notices + [_CHEAP] * (margins.notices != network.notices),
        )
    constants = constants_of(network, stated and stated["claim"])
    certifier = Certifier(
        replace(network, original=None), radii, euclidean, data.clip, constants, chosen, solver, timeout, seed
    )
    records = _decide(network, data, certifier, journal, jobs, scheduler, report)
    correct = np.mean([record.verdicts[0].verdict != MISCLASSIFIED for record in records])
    if len(records) >= 10 and correct < 1 / class_count(network) + 0.15:
        notices.append(
            f"clean accuracy is {correct:.0%}, near chance: the inputs may need another --scale, or the "
            "model's normalisation"
        )
    return Certification(
        tuple(dict.fromkeys(notices)), time.monotonic() - began, network, data, settings, stated, records
    )


def _decide(
    network: Network,
    data: Inputs,
    certifier: Certifier,
    journal: Journal | None,
    jobs: int | None,
    scheduler: str | None,
    report: Callable[[str], None],
) -> list[Record]:
    places = {index: k for k, index in enumerate(data.data.indices.tolist())}
    records = {index: record for index, record in journal.records.items() if index in places} if journal else {}
    counts = Counter(record.verdicts[-1].verdict for record in records.values())

    def finish(new: list[Record]) -> None:
        if interrupted.is_set():  # work that was cut short is no result
            raise KeyboardInterrupt
        if journal is not None:
            journal.add(new)
        records.update((record.index, record) for record in new)
        counts.update(record.verdicts[-1].verdict for record in new)
        report(
            f"{len(records)}/{len(data)} inputs: "
            + ", ".join(f"{count} {name}" for name, count in sorted(counts.items()))
        )

    waiting: list[tuple[int, Array]] = []
    for rows in data.chunks():
        points, labels, settled = data[rows], data.labels[rows], []
        wrong = predicted(network(points)) != labels
        for k, rivals in enumerate(rivals_at(network, points, labels)):
            task = Task(int(data.data.indices[rows][k]), points[k], int(labels[k]), rivals)
            if task.index not in records:
                record = (
                    Record(task.index, [Verdict(MISCLASSIFIED) for _ in certifier.radii])
                    if wrong[k]
                    else certifier.by_constants(task)
                )
                if certifier.method == "lipschitz" or record.verdicts[-1].verdict != UNDECIDED:
                    settled.append(record)
                else:
                    waiting.append((task.index, rivals))
        finish(settled)
    tasks = (Task(index, data[places[index]], int(data.labels[places[index]]), rivals) for index, rivals in waiting)
    # Starting workers takes a second, which a few quick inputs do not repay.
    jobs = min(jobs or core_count(), len(waiting) if jobs or certifier.timeout else len(waiting) // 12)
    for record in mapped(certifier, tasks, jobs, scheduler):
        finish([_confirmed(record, network, int(data.labels[places[record.index]]))])
    finish([])
    return [records[index] for index in places]


def _confirmed(record: Record, network: Network, label: int) -> Record:
    """A counterexample counts only if the model's own runtime is fooled too."""
    if record.witness is not None and predicted(network.replay(record.witness[None].astype(float)))[0] == label:
        verdicts = [replace(v, verdict=UNDECIDED, method="") if v.verdict == FALSIFIED else v for v in record.verdicts]
        return replace(record, verdicts=verdicts, witness=None)
    return record
