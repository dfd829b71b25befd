"""The verdicts of a run of `certify`, and the figures that follow from them."""

import math
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np

from nnverify.arrays import Array
from nnverify.decimals import at_most, rounded_down
from nnverify.errors import InputError
from nnverify.network.regions import checked_radius
from nnverify.questions.result import Requirement, Result, Table
from nnverify.runs.records import CERTIFIED, FALSIFIED, MISCLASSIFIED, VERDICTS, Record, RunSettings, Verdict
from nnverify.shares import confidence_interval, interval_text, percentage
from nnverify.spec.transformations.parameters import size_name

_SAME_RADIUS = 1e-7  # relative: a radius that went through single precision still finds its run
_ROUND_STEPS = (1, 2, 5, 10)
_MOST_SHOWN_RADII = 10


@dataclass(frozen=True, repr=False, eq=False)
class Verdicts(Result):
    """A verdict for each input and radius."""

    _settings: RunSettings
    _records: list[Record]

    @property
    def rows(self) -> list[int]:
        """The number of each input in the data."""
        return [record.index for record in self._records]

    @property
    def radius_name(self) -> str:
        """What a table or an axis calls the radius."""
        if self._searched:
            return size_name(self._searched)
        return f"l-{self._settings.norm} {'noise' if self._settings.transformation else 'radius'}"

    @property
    def _has_radius(self) -> bool:
        """Whether a radius is worth naming. That of a transformation without noise is not."""
        return not (self._settings.transformation and self._settings.eps == (0,))

    @property
    def _searched(self) -> str | None:
        """The transformation whose largest size was searched. Its sizes stand where radii usually do."""
        return self._settings.transformation.searched if self._settings.transformation else None

    @cached_property
    def radii(self) -> tuple[float, ...]:
        """The radii of the run; or after a search of the largest radius, round ones that span what it found."""
        if self._settings.eps:
            return self._settings.eps
        largest = float(self.certified_radii.max()) or 1.0
        unit = 10.0 ** math.floor(math.log10(largest / _MOST_SHOWN_RADII))
        step = next(size * unit for size in _ROUND_STEPS if largest <= _MOST_SHOWN_RADII * size * unit)
        step = math.ceil(step) if self._searched == "patch" else step
        return tuple(float(f"{step * k:.3g}") for k in range(1, int(largest / step) + 1))

    def _entries(self, record: Record) -> list[Verdict]:
        """Return the record's verdict at each of `radii`."""
        return record.verdicts if self._settings.eps else list(map(record.at, self.radii))

    @property
    def summary(self) -> list[dict[str, Any]]:
        """A row for each radius: eps, total, and how many are certified, falsified, misclassified and undecided.

        After a search of a transformation's largest size, there is a row for each of some sizes, with the key `size`.
        """
        if (transformation := self._settings.transformation) and transformation.searched:
            return [{"size": row["eps"], **row, "eps": transformation.noise} for row in self._counts]
        return self._counts

    @property
    def _counts(self) -> list[dict[str, Any]]:
        """The `summary`, in which eps is always what `radius_name` says."""
        columns = [(radius, self.verdicts(radius)) for radius in self.radii]
        return [
            {"eps": radius, "total": len(found), **{name: found.count(name) for name in VERDICTS}}
            for radius, found in columns
        ]

    def verdicts(self, eps: float | None = None) -> list[str]:
        """Return the verdict on each input, in the data's order. After `eps="max"`, any radius may be asked for."""
        radii = self._settings.eps
        if not radii:
            if eps is None:
                raise InputError("give a radius, or see certified_radii")
            return [record.at(checked_radius(eps)).verdict for record in self._records]
        matches = [k for k, radius in enumerate(radii) if eps is None or radius == eps]
        matches = matches or [
            k for k, radius in enumerate(radii) if math.isclose(radius, eps or 0, rel_tol=_SAME_RADIUS)
        ]
        if len(matches) != 1:
            raise InputError(f"choose one of the radii of this run, {', '.join(map(str, radii))}, not {eps}")
        return [record.verdicts[matches[0]].verdict for record in self._records]

    def ratio(self, eps: float | None = None) -> float:
        """Return the certified share of all inputs."""
        return self.verdicts(eps).count(CERTIFIED) / len(self._records)

    def confidence_interval(self, eps: float | None = None) -> tuple[float, float]:
        """Return the 95% interval of `ratio` on all data like this, if these inputs are a random sample of it."""
        return confidence_interval(self.verdicts(eps).count(CERTIFIED), len(self._records))

    def requirement_of(self, least_ratio: float) -> Requirement:
        """Return the requirement that the certified ratio is at least this at every radius."""
        worst = min(reversed(self.summary), key=lambda row: row[CERTIFIED])
        found = f"{worst[CERTIFIED]} of {worst['total']}{self._at(worst['eps'], ', at radius')}"
        text = f"at least {100 * least_ratio:.10g}% of the inputs must be certified"
        text += f" at each radius; the fewest are {found}" if len(self.summary) > 1 else f"; the run certifies {found}"
        return Requirement(text, worst[CERTIFIED] / worst["total"] >= least_ratio)

    def _radii_with(self, record: Record, verdict: str) -> list[float]:
        radii = record.radii or self._settings.eps
        return [radius for radius, entry in zip(radii, record.verdicts) if entry.verdict == verdict]

    @property
    def certified_radii(self) -> Array:
        """The largest radius at which each input is certified, or 0 if there is none."""
        return np.array([max(self._radii_with(record, CERTIFIED), default=0.0) for record in self._records])

    @property
    def falsified_radii(self) -> Array:
        """The least radius at which each input is falsified: 0 if it is misclassified, and infinite for none."""
        least = (min(self._radii_with(record, FALSIFIED), default=np.inf) for record in self._records)
        return np.array([0.0 if record.has(MISCLASSIFIED) else radius for record, radius in zip(self._records, least)])

    @property
    def counterexamples(self) -> dict[int, Array]:
        """A flat misclassified input for each falsified row, within the least radius at which the row is falsified."""
        return {record.index: record.witness.astype(float) for record in self._records if record.witness is not None}

    @property
    def counterexample_parameters(self) -> dict[int, dict[str, float]]:
        """For each of the `counterexamples` under a transformation, its parameters by name, such as its `rotation`."""
        names = self._settings.transformation.axes if self._settings.transformation else {}
        return {record.index: dict(zip(names, record.parameters)) for record in self._records if record.parameters}

    def heading(self) -> str:
        if (transformation := self._settings.transformation) is None:
            return ""
        noise = f", with l-{self._settings.norm} noise of {at_most(transformation.noise)}" * bool(transformation.noise)
        return f"Under {transformation}{noise}:"

    def __repr__(self) -> str:
        if not self._settings.eps:
            return f"{type(self).__name__}({self.footing().lower()})"
        parts = (f"{row['certified']} of {row['total']}{self._at(row['eps'])}" for row in self.summary)
        under = f" under {self._settings.transformation}" if self._settings.transformation else ""
        return f"{type(self).__name__}(certified: {', '.join(parts)}{under})"

    def _at(self, radius: float, words: str = " at") -> str:
        """Return the words that name a radius, if it is worth naming."""
        return f"{words} {at_most(radius)}" if self._has_radius else ""

    def table(self) -> Table:
        is_regression = self._settings.tolerance is not None
        names = ["off target" if is_regression and name == MISCLASSIFIED else name for name in VERDICTS]
        rows = [
            [
                at_most(row["eps"]),
                row["total"],
                *(row[name] for name in VERDICTS),
                percentage(row[CERTIFIED], row["total"]),
                interval_text(row[CERTIFIED], row["total"]),
            ]
            for row in self._counts
        ]
        header = [self.radius_name, "total", *names, "certified ratio", "95% interval"]
        return Table(header, rows) if self._has_radius else Table(header[1:], [row[1:] for row in rows], left=())

    def footing(self) -> str:
        mean = rounded_down(self.certified_radii.mean(), 4)
        return (
            "" if self._settings.eps else f"Mean certified {self.radius_name if self._searched else 'radius'}: {mean}"
        )

    def to_json(self) -> dict[str, Any]:
        document: dict[str, Any] = {
            "norm": self._settings.norm,
            "summary": self.summary,
            "confidence_intervals": list(map(self.confidence_interval, self.radii)),
            "seconds": self.seconds,
            "notices": self.notices,
        }
        if transformation := self._settings.transformation:
            document["transformation"] = asdict(transformation)
            document["counterexample_parameters"] = self.counterexample_parameters
        if not self._settings.eps:
            document |= {"certified_radii": self.certified_radii, "falsified_radii": self.falsified_radii}
            document["mean_certified_radius"] = float(self.certified_radii.mean())
        return document
