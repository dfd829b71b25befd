"""What `lipschitz` finds."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from nnverify.arrays import Array, Vector
from nnverify.decimals import rounded_down, rounded_up
from nnverify.questions.result import Requirement, Result, Table

COLUMNS = ("target", "upper bound", "lower bound", "ratio", "method", "seconds")
_FURTHER_COLUMNS = {
    "norm product": "norm_product",
    "median on data": "median_on_data",
    "largest on data": "largest_on_data",
    "estimate (not proved)": "estimate",
    "slope (estimate)": "slope_estimate",
}
_FAR_APART = 2  # a ratio of the two bounds
_TRAINING = "training with nnverify.training.LipschitzBounded makes a network whose bound is close"


def verdict_on(upper: float, lower: float, at_most: float | None) -> str | None:
    """Return whether a constant between these bounds is at most this limit, if there is one."""
    if at_most is None:
        return None
    return "holds" if upper <= at_most else "violated" if lower > at_most else "undecided"


def requirement_of(verdict: str | None, at_most: float | None) -> Requirement | None:
    return None if verdict is None else Requirement(f"the constant must be at most {at_most!r}", verdict == "holds")


def verdict_text(verdict: str, at_most: float, is_firm: bool) -> str:
    """Return the line that gives the verdict."""
    if is_firm:
        reasons = {"holds": "is", "violated": "is not", "undecided": "may or may not be"}
        return f"{verdict}: the model {reasons[verdict]} firmly non-expansive, which needs a constant of at most 1"
    reasons = {"holds": "every constant is at most", "violated": "a slope is above", "undecided": "the bounds enclose"}
    return f"{verdict}: {reasons[verdict]} {at_most!r}"


def advice_on(upper: float, lower: float, has_region: bool) -> str:
    """Return what will help if the bounds are far apart, and otherwise nothing."""
    if not upper > _FAR_APART * lower > 0:
        return ""
    region = "a smaller region" if has_region else "a region"
    cause = "The bounds are far apart, since the relaxation allows patterns of slopes that no input has"
    return f"{cause}. Giving {region} rules out many of them, and {_TRAINING}."


@dataclass(frozen=True, repr=False)
class LipschitzBound:
    """`lower` <= the Lipschitz constant of `target` <= `upper`, both proved. `lower` is the slope at `witness`.

    `estimate` is set by Christoffel strengthening only, and is not a bound. If the target is a score that goes into a
    final operator, and no real output of the model, `before` names that operator. If no slope could be proved,
    `slope_estimate` is the one at `witness` in floating point.

    `norm_product` is the usual bound from the layers' norms. `median_on_data` and `largest_on_data` are estimates of
    the slopes at the rows of a data set. For a lower constant, `upper` is the stretch between `witness` and
    `other_witness`.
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
    norm_product: float | None = None
    median_on_data: float | None = None
    largest_on_data: float | None = None
    other_witness: Vector | None = None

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
    at_most: float | None = None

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

    @property
    def verdict(self) -> str | None:
        """With a limit: "holds", "violated" or "undecided"."""
        return verdict_on(self.upper, self.lower, self.at_most)

    def __len__(self) -> int:
        return len(self.bounds)

    def __getitem__(self, index: Any) -> Any:
        return self.bounds[index]

    def __repr__(self) -> str:
        opening = "LipschitzResult("
        return (
            opening
            + (",\n" + " " * len(opening)).join(map(str, self.bounds))
            + (f"; {self.verdict})" if self.verdict else ")")
        )

    def table(self) -> Table:
        header, rows = list(COLUMNS), [bound._cells() for bound in self.bounds]
        for title, name in _FURTHER_COLUMNS.items():
            values = [getattr(bound, name) for bound in self.bounds]
            if any(value is not None for value in values):
                header.append(title)
                for row, value in zip(rows, values):
                    row.append("" if value is None else rounded_up(value) if name == "norm_product" else f"{value:.6g}")
        return Table(header, rows, left=(0, 4))

    def heading(self) -> str:
        return self.title

    def footing(self) -> str:
        claim = self.certificate.claim
        advice = (
            ""
            if claim.shift or self.verdict in ("holds", "violated")
            else advice_on(self.upper, self.lower, bool(claim.region))
        )
        if self.verdict is None or self.at_most is None:
            return advice
        return f"{advice}\n{verdict_text(self.verdict, self.at_most, bool(claim.shift))}".lstrip()

    def to_json(self) -> dict[str, Any]:
        claim, bounds = self.certificate.claim, list(map(vars, self.bounds))
        norms = {"norm": claim.norm, "output_norm": claim.output_norm or claim.norm}
        return {**norms, "bounds": bounds, "verdict": self.verdict, "notices": self.notices}
