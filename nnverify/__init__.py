"""Proved Lipschitz bounds and robustness certificates for neural networks.

The names in `__all__` here, in `nnverify.pop` and in `nnverify.training` are the public interface.
"""

from typing import TYPE_CHECKING

from nnverify.lazy import exporter

if TYPE_CHECKING:
    from nnverify.analyses.lipschitz.results import LipschitzBound, LipschitzResult
    from nnverify.analyses.properties.expressions import Condition
    from nnverify.analyses.properties.results import PropertyResult
    from nnverify.analyses.properties.runs import Run
    from nnverify.analyses.ranges.results import BoundsResult, JacobianResult
    from nnverify.analyses.robustness.verify import VerifyResult
    from nnverify.api.bounds import bounds, jacobian
    from nnverify.api.certify import CertifyResult, certify
    from nnverify.api.lipschitz import lipschitz
    from nnverify.api.local import LocalLipschitzResult, local_lipschitz
    from nnverify.api.properties import equivalent, fair, monotone, prove
    from nnverify.api.verify import verify
    from nnverify.certificates.check import CheckResult, check
    from nnverify.errors import InputError
    from nnverify.network.graph import Network
    from nnverify.network.regions import Ball, Box
    from nnverify.readers.models.load import load

__version__ = "0.6.0.dev0"
__all__ = [
    "Ball", "BoundsResult", "Box", "CertifyResult", "CheckResult", "Condition", "InputError", "JacobianResult",
    "LipschitzBound", "LipschitzResult", "LocalLipschitzResult", "Network", "PropertyResult", "Run", "VerifyResult",
    "bounds", "certify", "check", "equivalent", "fair", "jacobian", "lipschitz", "load", "local_lipschitz", "monotone",
    "prove", "verify",
]  # fmt: skip
__getattr__ = exporter(
    __name__,
    {
        **dict.fromkeys(["LipschitzBound", "LipschitzResult"], "analyses.lipschitz.results"),
        **dict.fromkeys(["check", "CheckResult"], "certificates.check"),
        **dict.fromkeys(["Ball", "Box"], "network.regions"),
        **dict.fromkeys(["certify", "CertifyResult"], "api.certify"),
        **dict.fromkeys(["local_lipschitz", "LocalLipschitzResult"], "api.local"),
        **dict.fromkeys(["bounds", "jacobian"], "api.bounds"),
        **dict.fromkeys(["BoundsResult", "JacobianResult"], "analyses.ranges.results"),
        **dict.fromkeys(["prove", "monotone", "fair", "equivalent"], "api.properties"),
        "Condition": "analyses.properties.expressions",
        "PropertyResult": "analyses.properties.results",
        "Run": "analyses.properties.runs",
        "InputError": "errors",
        "Network": "network.graph",
        "VerifyResult": "analyses.robustness.verify",
        "lipschitz": "api.lipschitz",
        "load": "readers.models.load",
        "pop": "pop",
        "training": "training",
        "verify": "api.verify",
    },
)


def __dir__() -> list[str]:
    return [*__all__, "pop", "training"]
