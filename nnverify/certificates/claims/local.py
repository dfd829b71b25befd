"""Lipschitz claims on the regions around several inputs."""

from dataclasses import dataclass
from typing import ClassVar

from nnverify.arithmetic.floats import Arithmetic
from nnverify.certificates.claims.lipschitz import LipschitzCertificate, LipschitzStatement
from nnverify.network.graph import Network
from nnverify.network.regions import Clip


@dataclass(frozen=True)
class LocalStatement(LipschitzStatement):
    """Its region is said to be that of a row and a radius. Only a check against the data confirms this."""

    index: int
    radius: float
    clip: Clip | None


@dataclass(frozen=True)
class LocalCertificate:
    KIND: ClassVar = "local lipschitz"
    model: str
    statements: tuple[LocalStatement, ...]

    def check(self, network: Network, arithmetic: Arithmetic) -> list[str]:
        own = (
            LipschitzCertificate(one.claim, one.proof, self.model).check(network, arithmetic) for one in self.statements
        )
        return [sentence for sentences in own for sentence in sentences]
