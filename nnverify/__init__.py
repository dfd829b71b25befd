"""Proved Lipschitz bounds and robustness certificates for ReLU networks.

The names in `__all__` here, in `nnverify.pop` and in `nnverify.training` are the public interface.
"""

from typing import TYPE_CHECKING

from nnverify.lazy import exporter

if TYPE_CHECKING:
    from nnverify.analyses.lipschitz.analysis import lipschitz
    from nnverify.analyses.lipschitz.results import LipschitzBound, LipschitzResult
    from nnverify.analyses.robustness.verify import VerifyResult, verify
    from nnverify.api import CertifyResult, certify
    from nnverify.certificates.check import CheckResult, check
    from nnverify.errors import InputError
    from nnverify.network.graph import Network
    from nnverify.network.regions import Ball, Box
    from nnverify.readers.models.load import load

__version__ = "0.1.0"
__all__ = [
    "Ball", "Box", "CertifyResult", "CheckResult", "InputError", "LipschitzBound", "LipschitzResult", "Network",
    "VerifyResult", "certify", "check", "lipschitz", "load", "verify",
]  # fmt: skip
__getattr__ = exporter(
    __name__,
    {
        **dict.fromkeys(["LipschitzBound", "LipschitzResult"], "analyses.lipschitz.results"),
        **dict.fromkeys(["check", "CheckResult"], "certificates.check"),
        **dict.fromkeys(["verify", "VerifyResult"], "analyses.robustness.verify"),
        **dict.fromkeys(["Ball", "Box"], "network.regions"),
        **dict.fromkeys(["certify", "CertifyResult"], "api"),
        "InputError": "errors",
        "Network": "network.graph",
        "lipschitz": "analyses.lipschitz.analysis",
        "load": "readers.models.load",
        "pop": "pop",
        "training": "training",
    },
)


def __dir__() -> list[str]:
    return [*__all__, "pop", "training"]
