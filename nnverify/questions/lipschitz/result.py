"""What `lipschitz` finds."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from nnverify.arrays import Array, Vector
from nnverify.decimals import rounded_down, rounded_up
from nnverify.questions.result import Result, Table

COLUMNS = ("target", "upper bound", "lower bound", "ratio", "method", "seconds")


@dataclass(frozen=True, repr=False)
class LipschitzBound:
    """`lower` <= the Lipschitz constant of `target` <= `upper`, both proved. `lower` is the slope at `witness`.

    `estimate` is set by Christoffel strengthening only, and is not a bound. If the target is a score that goes into a
    final operator, and no real output of the model, `before` names that operator. If no slope could be proved,
    `slope_estimate` is the one at `witness` in floating point.
    """

    target: str
    upper: float
    lower: float
    witness: Vector
    method: str
    seconds: float
    estimate: float | None = None
    before: str | None = None
    slope_estimate: float | None = None

    def _cells(self) -> list[str]:
        """Return the bound's row of a table whose header is `COLUMNS`."""
        ratio = rounded_up(self.upper / self.lower, 3) if self.lower else "-"
        return [
            self.target,
            rounded_up(self.upper),
            rounded_down(self.lower),
            ratio,
            self.method,
            f"{self.seconds:.1f}",
        ]

    def __str__(self) -> str:
        slope = "" if self.slope_estimate is None else f"; the steepest slope found is about {self.slope_estimate:.4g}"
        return f"{self.target}: {rounded_down(self.lower)} to {rounded_up(self.upper)}, by {self.method}{slope}"

    def __repr__(self) -> str:
        return f"LipschitzBound({self})"


@dataclass(frozen=True, repr=False)
class LipschitzResult(Result, Sequence[LipschitzBound]):
    """One bound per target. `upper`, `lower` and `witness` are those of the steepest target."""

    bounds: tuple[LipschitzBound, ...]
    title: str = field(default="", compare=False)  # of which model, in which norm, and where

    @property
    def upper(self) -> float:
        return max(bound.upper for bound in self.bounds)

    @property
    def lower(self) -> float:
        return max(bound.lower for bound in self.bounds)

    @property
    def witness(self) -> Array:
        return max(self.bounds, key=lambda bound: bound.lower).witness

    @property
    def method(self) -> str:
        return max(self.bounds, key=lambda bound: bound.upper).method

    def __len__(self) -> int:
        return len(self.bounds)

    def __getitem__(self, index: Any) -> Any:
        return self.bounds[index]

    def __repr__(self) -> str:
        opening = "LipschitzResult("
        return opening + (",\n" + " " * len(opening)).join(map(str, self.bounds)) + ")"

    def table(self) -> Table:
        header, rows = list(COLUMNS), [bound._cells() for bound in self.bounds]
        for title, name in (("estimate (not proved)", "estimate"), ("slope (estimate)", "slope_estimate")):
            values = [getattr(bound, name) for bound in self.bounds]
            if any(value is not None for value in values):
                header.append(title)
                for row, value in zip(rows, values):
                    row.append("" if value is None else f"{value:.6g}")
        return Table(header, rows, left=(0, 4))

    def heading(self) -> str:
        return self.title

    def to_json(self) -> dict[str, Any]:
        return {"norm": self.certificate.claim.norm, "bounds": list(map(vars, self.bounds)), "notices": self.notices}
