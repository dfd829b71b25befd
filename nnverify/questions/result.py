"""The base class of the results of all questions."""

import time
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, fields, replace
from typing import TYPE_CHECKING, Any, Self

from nnverify.certificates.saving import save_certificate
from nnverify.errors import InputError, NoCertificateError, ReportError
from nnverify.names import PathLike
from nnverify.notebooks import html_table
from nnverify.reports.origin import Origin, current_origin

if TYPE_CHECKING:
    from nnverify.reports.pages import Report


@dataclass(frozen=True)
class Table:
    """Rows under a header. The columns in `left` hold words, and `notes` say what has been left out."""

    header: Sequence[str]
    rows: Sequence[Sequence[Any]]
    left: Sequence[int] = (0,)
    notes: Sequence[str] = ()


@dataclass(frozen=True)
class Requirement:
    """What the user demands of a result, and whether the result meets it. If not, a command exits with status 1."""

    text: str
    is_met: bool

    @classmethod
    def of_proof(cls, is_proved: bool) -> "Requirement":
        return cls("the property must be proved", is_proved)

    def __str__(self) -> str:
        return f"The requirement is {'met' if self.is_met else 'not met'}: {self.text}."


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Result:
    """What a question returns. `notices` say how the inputs were read, and what the search had to leave out.

    A field with `compare=False` is internal: it is no part of the JSON.
    """

    seconds: float = 0.0
    notices: tuple[str, ...] = ()
    requirement: Requirement | None = field(default=None, compare=False)
    # The claim with its evidence. A result that is costly to turn into one overrides `save_certificate` instead.
    certificate: Any = field(default=None, compare=False)

    def heading(self) -> str:
        """Return the text that a command prints before the table."""
        return ""

    def table(self) -> Table | None:
        """Return the main figures, for a terminal or a notebook."""
        return None

    def footing(self) -> str:
        """Return the text that a command prints after the table."""
        return ""

    def to_json(self) -> dict[str, Any]:
        """Return what `--json` prints."""
        return {entry.name: getattr(self, entry.name) for entry in fields(self) if entry.compare}

    def requirement_json(self) -> dict[str, Any]:
        """Return the entry that a requirement adds to the JSON of a command or a report."""
        return {} if self.requirement is None else {"requirement": asdict(self.requirement)}

    @property
    def why_unproved(self) -> str | None:
        """The reason why the result makes no claim that a certificate could prove. None if it makes one."""
        return None

    def save_certificate(self, path: PathLike) -> None:
        """Write a certificate of the result, for `nnverify check`."""
        if self.certificate is None:
            raise NoCertificateError(self.why_unproved or "the search tree was too large to keep")
        save_certificate(self.certificate, path)

    def save(self, path: PathLike) -> None:
        """Write a certificate of the result, for `nnverify check`."""
        self.save_certificate(path)

    def finished(self, began: float) -> Self:
        """Return the result for the user: with the time since `began`, and each notice once."""
        return replace(self, seconds=time.monotonic() - began, notices=tuple(dict.fromkeys(self.notices)))

    def write_report(self, report: "Report", folder: PathLike, origin: Origin | None = None) -> None:
        """Write the report into a locked folder. An error carries the result, so that the work is not lost."""
        report = replace(report, summary=report.summary | self.requirement_json())
        try:
            report.write(folder, origin or current_origin(), self.save_certificate)
        except InputError as error:
            raise ReportError(error.args[0], self) from None

    def _repr_html_(self) -> str | None:
        table = self.table()
        return None if table is None else html_table(table.header, table.rows, [*self.notices, *table.notes])
