"""Lipschitz claims on the regions around several inputs."""

from dataclasses import dataclass
from typing import ClassVar

from nnverify.arithmetic.floats import Arithmetic
from nnverify.arrays import Array
from nnverify.certificates.claims.lipschitz import LipschitzCertificate, LipschitzStatement
from nnverify.network.graph import Network
from nnverify.network.regions import Clip, Region
from nnverify.readers.data.feature_regions import lipschitz_region


@dataclass(frozen=True)
class LocalStatement(LipschitzStatement):
    """A statement on the region around a data row. Only a check against the data confirms the row and the radius."""

    index: int
    radius: float
    clip: Clip | None

    def region_at(self, point: Array) -> Region:
        """Return the region that the statement is about, if its row is this point."""
        return lipschitz_region(point, self.radius, self.claim.norm, self.clip, self.claim.scales)


@dataclass(frozen=True)
class LocalCertificate:
    KIND: ClassVar = "local lipschitz"
    model: str
    statements: tuple[LocalStatement, ...]

    def check(self, network: Network, arithmetic: Arithmetic) -> list[str]:
        checked = (
            LipschitzCertificate(statement.claim, statement.proof, self.model).check(network, arithmetic)
            for statement in self.statements
        )
        return [sentence for sentences in checked for sentence in sentences]
