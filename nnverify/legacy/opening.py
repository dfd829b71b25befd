"""Open a certificate or a run folder of any format, and say how its evidence differs from that of a new one.

Formats 1 and 2 differ in two ways. Their evidence is laid out for a model's literal layers, and their hash of a module
may fit more than one function. A run that such a format began stays on the literal layers when it resumes, so the
files that it writes are marked with the key `LITERAL`.
"""

from dataclasses import dataclass
from typing import Any

from nnverify.legacy.format_one import migrated, migrated_network
from nnverify.network.graph import Network

LITERAL = "literal"
_LAST_LITERAL_FORMAT = 2


@dataclass(frozen=True)
class StoredFormat:
    """The format of a stored file. If it `is_literal`, its evidence is for the model's literal layers."""

    version: int
    is_literal: bool = False

    @property
    def needs_audit(self) -> bool:
        """Whether a run's entries may be about another function, or about one that was misread."""
        return self.version <= _LAST_LITERAL_FORMAT

    @property
    def keeps_margins(self) -> bool:
        """Whether a run folder holds the global Lipschitz bounds that its verdicts rest on."""
        return self.version > 1

    def is_doubtful(self, network: Network) -> bool:
        """Return whether even the stored hash of this model may fit more than one function."""
        return self.needs_audit and network._earlier_sha256 is not None

    def names(self, network: Network, sha256: object) -> bool:
        """Return whether a stored hash is that of the model, as this format computes it."""
        earlier = network._earlier_sha256 if self.version <= _LAST_LITERAL_FORMAT else None
        return sha256 == network.sha256 or (earlier is not None and sha256 == earlier())

    def laid_out(self, network: Network) -> Network:
        """Return the network in the layers that the stored evidence is for."""
        return network._literally() if self.is_literal else network

    def upgraded(self, fields: dict[str, Any], subject: Any) -> tuple[dict[str, Any], Any]:
        """Return a certificate's fields as today's schema reads them, and the network or problem to check them on."""
        if isinstance(subject, Network):
            subject = self.laid_out(subject)
        return (migrated(fields, subject), migrated_network(subject)) if self.version == 1 else (fields, subject)


def open_certificate(version: int, fields: dict[str, Any]) -> tuple[StoredFormat, dict[str, Any]]:
    """Return the format of a certificate, and its fields without the mark of the literal layers."""
    return _format_of(version, fields), {key: value for key, value in fields.items() if key != LITERAL}


def open_run_folder(
    stored: dict[str, Any], settings: dict[str, Any], network: Network
) -> tuple[StoredFormat, list[str]]:
    """Return the format of a run folder, and the names of the `settings` that differ from those in its run.json."""
    stored_format, unchecked = _format_of(stored["format"], stored), set()
    if stored_format.version <= _LAST_LITERAL_FORMAT:
        unchecked.add("input_shape")
        if not network.sha256 or stored_format.names(network, stored.get("model_sha256")):
            unchecked.add("model_sha256")
    return stored_format, [key for key in settings if key not in unchecked and stored.get(key) != settings[key]]


def layout_mark(network: Network | None) -> dict[str, bool]:
    """Return the fields that a new file needs if its evidence is for this network. Nearly always there are none."""
    return {LITERAL: True} if network is not None and network._is_literal else {}


def _format_of(version: int, fields: dict[str, Any]) -> StoredFormat:
    return StoredFormat(version, version <= _LAST_LITERAL_FORMAT or fields.get(LITERAL) is True)
