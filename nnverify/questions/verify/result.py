"""The result of `verify`."""

from dataclasses import dataclass, field

from nnverify.arrays import Array
from nnverify.questions.result import Result

_MOST_PRINTED = 20  # inputs of a counterexample


@dataclass(frozen=True, repr=False)
class VerifyResult(Result):
    """The verdict on a property.

    It is "sat" (`witness` is a counterexample, with the model's real `outputs` there), "unsat" (it is proved that there
    is none), "timeout" or "unknown" (the property is too close to call, or the chosen method too weak).
    """

    verdict: str
    witness: Array | None = None
    outputs: Array | None = None
    assignment: str = field(default="", compare=False)  # the witness and its outputs, in the syntax of the property
    search_notices: tuple[str, ...] = field(default=(), compare=False)  # `notices` without those on reading the models

    @property
    def why_unproved(self) -> str | None:
        return None if self.verdict in ("sat", "unsat") else f"the verdict is {self.verdict}"

    @property
    def is_too_long_to_print(self) -> bool:
        return self.witness is not None and len(self.witness) > _MOST_PRINTED

    def competition_text(self) -> str:
        """Return the verdict and any counterexample in VNN-COMP's format."""
        return f"{self.verdict}\n{self.assignment}"

    def heading(self) -> str:
        return self.verdict if self.is_too_long_to_print else self.competition_text().removesuffix("\n")

    def __repr__(self) -> str:
        return f"VerifyResult({self.verdict}, {self.seconds:.2f} s)"
