"""Run an analysis on a data set: resume its journal, hand the remaining rows to workers, and keep what they find."""

import math
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any, Generic, TypeVar

from nnverify.cores import core_count, one_thread
from nnverify.deadlines import interrupted
from nnverify.progress import Progress, counted
from nnverify.runs.journal import Entry, Journal
from nnverify.runs.workers import Workers

_Entry = TypeVar("_Entry", bound=Entry)


@dataclass
class DatasetRun(Generic[_Entry]):
    """A run over some rows, with its `records` by row. The progress counts them by their `outcome`, if given."""

    rows: list[int]
    journal: Journal[_Entry] | None
    workers: Workers
    progress: Progress
    outcome: Callable[[_Entry], str] | None = None
    records: dict[int, _Entry] = field(default_factory=dict)
    _counts: Counter[str] = field(default_factory=Counter)

    def add(self, new: list[_Entry]) -> None:
        """Keep new records, write them to the journal, and show the progress."""
        if interrupted.is_set():  # work that was cut short is no result
            raise KeyboardInterrupt
        if self.journal is not None:
            self.journal.add(new)
        self.records.update((record.index, record) for record in new)
        self._counts.update(map(self.outcome, new) if self.outcome else ())
        counts = ", ".join(f"{count} {name}" for name, count in sorted(self._counts.items()))
        done, total = len(self.records), len(self.rows)
        self.progress(counted(f"{done}/{total} inputs{counts and ': '}{counts}", done, total))

    def resume(self) -> None:
        """Take over the journal's records, unless they need an `audit`."""
        if self.journal is not None and not self.journal.format.needs_audit:
            self.add([self.journal.records[row] for row in self.rows if row in self.journal.records])

    def audit(self, rows: Iterable[int], confirmed: Callable[[_Entry], _Entry | None]) -> None:
        """Check the records of a journal of an earlier format, and keep only those that are `confirmed`.

        That format's hash of the model may also fit another function.
        """
        if (journal := self.journal) is None or not journal.format.needs_audit:
            return
        for row in rows:
            if (stored := journal.earlier.get(row) or journal.records.get(row)) is None:
                continue
            with one_thread():
                record = confirmed(stored)
            if record is None:
                journal.forget(row)
            elif row not in journal.earlier:
                self.add([record])

    @property
    def waiting(self) -> list[int]:
        """The places of the rows without a record."""
        return [place for place, row in enumerate(self.rows) if row not in self.records]

    def finish(
        self,
        work: Callable[[Any], _Entry],
        task_at: Callable[[int], Any],
        useful_jobs: float = math.inf,
        kept: Callable[[_Entry], _Entry] = lambda record: record,
    ) -> list[_Entry]:
        """Do the remaining rows, and return the records of all rows in their order.

        Each new record passes through `kept`, which runs in this process.
        """
        waiting = self.waiting
        jobs = min(self.workers.jobs or int(min(core_count(), useful_jobs)), len(waiting))
        for record in replace(self.workers, jobs=jobs).mapped(work, map(task_at, waiting)) if waiting else ():
            self.add([kept(record)])
        self.add([])  # Ctrl-C ends the workers' results early
        return [self.records[row] for row in self.rows]
