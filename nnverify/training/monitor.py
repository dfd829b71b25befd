"""Proved figures during training."""

import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from nnverify.certificates.claims.robustness import Label, margin_constants, negative_margins_at
from nnverify.deadlines import Deadline
from nnverify.errors import InputError
from nnverify.network.norms import checked_norm
from nnverify.network.regions import Clip, checked_radius
from nnverify.prover.settings import Settings
from nnverify.questions.certify.certifier import Certifier, Task
from nnverify.questions.certify.margins import bounded_margins
from nnverify.readers.data.dataset import Reading
from nnverify.readers.data.inputs import Preparation, read_for
from nnverify.readers.data.labelled import labelled, predicted
from nnverify.readers.models.load import load
from nnverify.runs.records import CERTIFIED

_MARGINS_TIME = 0.7  # of the seconds, at most


class Monitor:
    """Proves figures about a module while it trains.

    Call it once per training step. Every `every` calls it returns a dict of plain numbers, and otherwise None.

    `lipschitz` is a proved bound on the constants of the margins: of all, or with more than 30 classes of those that
    involve a held-out label. `certified_ratio` is the share of the held-out inputs that is proved robust, and
    `checked_ratio` the share that was reached within `seconds`. An input that was not reached counts as not certified.
    The module's mode and all random states stay as they are.

    `inputs`, `labels`, `eps`, `norm`, `clip` and `input_shape` are as in `nnverify.certify`.
    """

    def __init__(
        self,
        module: Any,
        inputs: Any,
        labels: Any = None,
        *,
        eps: float,
        every: int = 100,
        seconds: float = 10.0,
        norm: str | float = "inf",
        clip: Clip | None = None,
        input_shape: Sequence[int] | None = None,
    ) -> None:
        if every < 1 or not seconds > 0:
            raise InputError("a monitor needs `every` of at least 1, and a positive number of seconds")
        network, data = read_for(module, input_shape, inputs, Reading(labels=labels))
        self._module = module
        self._shape = network.input_shape
        self._calls = 0
        self._data = labelled(data, network, Preparation(scale=1.0, clip=clip))
        self._eps = checked_radius(eps)
        self._norm = checked_norm(norm)
        self._every, self._seconds = every, seconds

    def __call__(self) -> dict[str, float] | None:
        self._calls += 1
        return self.measure() if self._calls % self._every == 0 else None

    def measure(self) -> dict[str, float]:
        """Return the figures for the current weights, now."""
        began = time.monotonic()
        deadline = Deadline(self._seconds)
        data, labels = self._data.inputs, self._data.labels
        network = load(self._module, self._shape)
        margins, _ = bounded_margins(network, self._norm, labels, deadline.share(_MARGINS_TIME), lambda text: None)
        certifier = Certifier(
            network=network,
            radii=(self._eps,),
            norm=self._norm,
            clip=data.clip,
            constants=margin_constants(network, margins),
            settings=Settings(),
        )
        points = data[:]
        certified = 0
        unreached = 0
        correct = predicted(network.scores(points)) == labels
        other_classes = negative_margins_at(network, points, labels)
        tasks = [Task(k, points[k], Label(int(labels[k])), other_classes[k]) for k in np.flatnonzero(correct).tolist()]
        for task in sorted(tasks, key=lambda task: certifier.limits(task, self._eps).max()):  # the likeliest first
            if certifier.by_constants(task).has(CERTIFIED):
                certified += 1
            elif deadline.passed:
                unreached += 1
            elif certifier.decided(task, certifier.radii, certifier.steps(), deadline).has(CERTIFIED):
                certified += 1
        return {
            "step": self._calls,
            "lipschitz": max(margins.claim.groups[0].upper),
            "accuracy": float(correct.mean()),
            "certified_ratio": certified / len(data),
            "checked_ratio": 1 - unreached / len(data),
            "seconds": time.monotonic() - began,
        }
