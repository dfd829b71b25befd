"""Open a certificate or a run folder of any format, and say how its evidence differs from that of a new one.

Formats 1 and 2 differ in two ways. Their evidence is laid out for a model's literal layers, and their hash of a module
may fit more than one function. A run that such a format began stays on the literal layers when it resumes, so the
files that it writes are marked with the key `LITERAL`.

Up to format 5, the hash of a long recurrent module covers zero weights that the reader now drops, and the regions of
a run let one-hot and integer features take any real value.
"""

import zlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from nnverify.legacy.format_one import migrated, migrated_network, migrated_refutation
from nnverify.legacy.hashes import hash_of_weights, hash_with_zeros
from nnverify.network.graph import Network

LITERAL = "literal"
_LAST_LITERAL_FORMAT, _LAST_WITH_ZERO_WEIGHTS, _LAST_WITHOUT_REAL_ROWS = 2, 5, 5


@dataclass(frozen=True)
class StoredFormat:
    """The format of a stored file. If it `is_literal`, its evidence is for the model's literal layers."""

    version: int
    is_literal: bool = False
    has_other_regions: bool = False  # whether a run's regions did not keep to real rows

    @property
    def needs_audit(self) -> bool:
        """Whether a run's entries may be about another function, a misread one, or other regions."""
        return self.version <= _LAST_LITERAL_FORMAT or self.has_other_regions

    @property
    def keeps_margins(self) -> bool:
        """Whether a run folder holds the global Lipschitz bounds that its verdicts rest on."""
        return self.version > 1

    def is_doubtful(self, network: Network) -> bool:
        """Return whether even the stored hash of this model may fit more than one function."""
        return self.version <= _LAST_LITERAL_FORMAT and network._has_given_shape

    def names(self, network: Network, sha256: object) -> bool:
        """Return whether a stored hash is that of the model, as this format computes it."""
        if sha256 == network.sha256 or self.version > _LAST_WITH_ZERO_WEIGHTS:
            return sha256 == network.sha256
        earlier = (hash_of_weights if self.version <= _LAST_LITERAL_FORMAT else hash_with_zeros)(network)
        return earlier is not None and sha256 == earlier

    def laid_out(self, network: Network) -> Network:
        """Return the network in the layers that the stored evidence is for."""
        return network._literally() if self.is_literal else network

    def journal_proof(self, unpack: Callable[[bytes], Any], data: bytes, network: Network) -> Any:
        """Return the fields of a proof in a run's journal, as today's schema reads them."""
        if self.version == 1:  # it did not compress them
            return migrated_refutation(unpack(data), network)
        return unpack(zlib.decompress(data))

    def upgraded(self, fields: dict[str, Any], subject: Any) -> tuple[dict[str, Any], Any]:
        """Return a certificate's fields as today's schema reads them, and the network or problem to check them on."""
        if isinstance(subject, Network):
            subject = self.laid_out(subject)
        return (migrated(fields, subject), migrated_network(subject)) if self.version == 1 else (fields, subject)


def open_certificate(version: int, fields: dict[str, Any]) -> tuple[StoredFormat, dict[str, Any]]:
    """Return the format of a certificate, and its fields without the mark of the literal layers."""
    return _format_of(version, fields), {key: value for key, value in fields.items() if key != LITERAL}


def open_run_folder(
    stored: dict[str, Any], settings: dict[str, Any], given: dict[str, Any], network: Network
) -> tuple[StoredFormat, list[str]]:
    """Return the format of a run folder, and the names of the `settings` that differ from those in its run.json.

    `given` has the same settings as the user gave them, before the regions were narrowed to real rows.
    """
    stored_format, unchecked = _format_of(stored["format"], stored), set()
    if stored_format.version <= _LAST_LITERAL_FORMAT:
        unchecked.add("input_shape")
        if not network.sha256:
            unchecked.add("model_sha256")
    if stored_format.names(network, stored.get("model_sha256")):
        unchecked.add("model_sha256")
    if stored_format.version <= _LAST_WITHOUT_REAL_ROWS and given != settings:
        stored_format, settings = replace(stored_format, has_other_regions=True), given
    return stored_format, [key for key in settings if key not in unchecked and stored.get(key) != settings[key]]


def layout_mark(network: Network | None) -> dict[str, bool]:
    """Return the fields that a new file needs if its evidence is for this network. Nearly always there are none."""
    return {LITERAL: True} if network is not None and network._is_literal else {}


def _format_of(version: int, fields: dict[str, Any]) -> StoredFormat:
    return StoredFormat(version, version <= _LAST_LITERAL_FORMAT or fields.get(LITERAL) is True)
