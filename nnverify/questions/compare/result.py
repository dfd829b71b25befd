"""The result of `compare`."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

from nnverify.decimals import at_most
from nnverify.questions.compare.stored_run import StoredRun
from nnverify.questions.result import Result, Table
from nnverify.runs.records import CERTIFIED
from nnverify.shares import percentage

_MOST_PRINTED = 20  # row numbers


@dataclass(frozen=True)
class Change:
    """An input that only one of the runs certifies at `radius`, with its verdicts in the first and the second."""

    row: int
    radius: float
    before: str
    after: str


@dataclass(frozen=True, repr=False, eq=False)
class CompareResult(Result):
    """How the verdicts changed from the `first` run to the `second`.

    Where a method takes `eps`, leaving it out means any of the radii.
    """

    first: StoredRun
    second: StoredRun

    @cached_property
    def radii(self) -> tuple[float, ...]:
        """The radii of the runs; or after searches of the largest radius, round ones that span what they found."""
        return max(self.first.verdicts.radii, self.second.verdicts.radii, key=max)

    def changes(self, eps: float | None = None) -> list[Change]:
        """Return the inputs that lost or gained a proof, each at the largest radius at which it did."""
        first, second = self.first.verdicts, self.second.verdicts
        found = {
            row: Change(row, radius, before, after)
            for radius in (self.radii if eps is None else [eps])
            for row, before, after in zip(first.rows, first.verdicts(radius), second.verdicts(radius))
            if (before == CERTIFIED) != (after == CERTIFIED)
        }
        return [found[row] for row in sorted(found)]

    def lost(self, eps: float | None = None) -> list[int]:
        """Return the rows that the first run certifies and the second does not."""
        return [change.row for change in self.changes(eps) if change.before == CERTIFIED]

    def gained(self, eps: float | None = None) -> list[int]:
        """Return the rows that the second run certifies and the first does not."""
        return [change.row for change in self.changes(eps) if change.after == CERTIFIED]

    @cached_property
    def summary(self) -> list[dict[str, Any]]:
        """A row for each radius: eps, total, how many the first and the second run certify, lost and gained."""
        return [
            {
                "eps": radius,
                "total": len(self.first.verdicts.rows),
                "first": self.first.verdicts.verdicts(radius).count(CERTIFIED),
                "second": self.second.verdicts.verdicts(radius).count(CERTIFIED),
                "lost": len(self.lost(radius)),
                "gained": len(self.gained(radius)),
            }
            for radius in self.radii
        ]

    def heading(self) -> str:
        runs = (f"{run.model} in {run.folder}" for run in (self.first, self.second))
        return "Certified inputs of {}, and of {}\n{}".format(*runs, self.first.verdicts.heading()).strip()

    def table(self) -> Table:
        rows = [
            [
                at_most(row["eps"]),
                row["total"],
                *(f"{row[run]} ({percentage(row[run], row['total'])})" for run in ("first", "second")),
                row["lost"],
                row["gained"],
            ]
            for row in self.summary
        ]
        return Table([self.first.verdicts.radius_name, "total", "first", "second", "lost", "gained"], rows)

    def footing(self) -> str:
        lines = [
            f"Rows that {verb} a proof: {', '.join(map(str, rows[:_MOST_PRINTED]))}"
            + (f", and {len(rows) - _MOST_PRINTED} more" if rows[_MOST_PRINTED:] else "")
            for verb, rows in (("lost", self.lost()), ("gained", self.gained()))
            if rows
        ]
        return "\n".join(lines) or "Both runs certify the same inputs."

    def to_json(self) -> dict[str, Any]:
        return {
            "models": [self.first.model, self.second.model],
            "norm": self.first.settings.norm,
            "summary": self.summary,
            "lost": [self.lost(radius) for radius in self.radii],
            "gained": [self.gained(radius) for radius in self.radii],
            "notices": self.notices,
        }

    @property
    def why_unproved(self) -> str:
        return "a comparison repeats the verdicts of its two runs, and their folders hold the certificates"

    def __repr__(self) -> str:
        return f"CompareResult({len(self.lost())} inputs lost a proof, and {len(self.gained())} gained one)"
