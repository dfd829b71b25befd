"""The result of `prove`, `monotone`, `fair` and `equivalent`."""

from dataclasses import dataclass, field
from typing import Any

from nnverify.certificates.saving import save_certificate
from nnverify.errors import NoCertificateError
from nnverify.names import PathLike
from nnverify.notebooks import html_table


@dataclass(frozen=True, repr=False)
class PropertyResult:
    """The verdict on a `statement`: "holds" (proved), "violated", "timeout" or "unknown".

    A violation has the `inputs` of each run by feature, and the model's `outputs` there by class or number.
    `columns` has, for each run, the inputs of its model that each feature went to.
    """

    verdict: str
    statement: str = "the property"
    inputs: tuple[dict[str, Any], ...] = ()
    outputs: tuple[dict[str | int, float], ...] = ()
    seconds: float = 0.0
    notices: tuple[str, ...] = ()
    columns: tuple[dict[str, tuple[int, ...]], ...] = ()
    _certificate: Any = field(default=None, compare=False)

    @property
    def holds(self) -> bool:
        return self.verdict == "holds"

    @property
    def counterexample(self) -> dict[str, Any] | None:
        """The value of each feature; with several runs, a tuple of its values in them."""
        if len(self.inputs) <= 1:
            return self.inputs[0] if self.inputs else None
        names = dict.fromkeys(name for values in self.inputs for name in values)
        return {name: tuple(values.get(name) for values in self.inputs) for name in names}

    def __bool__(self) -> bool:
        return self.holds

    def save(self, path: PathLike) -> None:
        """Write a certificate, for `nnverify check`. There, a further model is called by its run, such as run2."""
        if self._certificate is None:
            reason = "the search tree was too large to keep" if self.holds else f"the verdict is {self.verdict}"
            raise NoCertificateError(reason)
        save_certificate(self._certificate, path)

    def _table(self) -> tuple[list[str], list[list[str]]]:
        """Return the header and the rows of a table of the counterexample's features and outputs."""
        runs = [
            inputs | {f"output {key}": value for key, value in outputs.items()}
            for inputs, outputs in zip(self.inputs, self.outputs)
        ]
        names = dict.fromkeys(name for run in runs for name in run)
        header = ["", *(f"run {k + 1}" for k in range(len(runs)))]
        return header, [[name, *(_shown(run.get(name, "")) for run in runs)] for name in names]

    def _repr_html_(self) -> str:
        verdict = html_table(["property", "verdict"], [[self.statement, self.verdict]], self.notices)
        return verdict + (html_table(*self._table()) if self.inputs else "")

    def __repr__(self) -> str:
        return f"PropertyResult({self.verdict}: {self.statement}, {self.seconds:.2f} s)"


def _shown(value: Any) -> str:
    return f"{value:.9g}" if isinstance(value, float) else str(value)
