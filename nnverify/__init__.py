"""Proved Lipschitz bounds and robustness certificates for ReLU networks.

The names in `__all__` here, in `nnverify.pop` and in `nnverify.training` are the public interface.
"""

from typing import TYPE_CHECKING

from nnverify.lazy import exporter

if TYPE_CHECKING:
    from nnverify.analyses.check import CheckResult, check
    from nnverify.analyses.lipschitz import LipschitzBound, LipschitzResult, lipschitz
    from nnverify.analyses.verify import VerifyResult, verify
    from nnverify.errors import InputError
    from nnverify.network.graph import Network
    from nnverify.network.regions import Ball, Box
    from nnverify.readers.models import load
    from nnverify.reports.certify import CertifyResult, certify

__version__ = "0.1.0"
__all__ = [
    "Ball", "Box", "CertifyResult", "CheckResult", "InputError", "LipschitzBound", "LipschitzResult", "Network",
    "VerifyResult", "certify", "check", "lipschitz", "load", "verify",
]  # fmt: skip
__getattr__ = exporter(
    __name__,
    {
        **dict.fromkeys(["lipschitz", "LipschitzBound", "LipschitzResult"], "analyses.lipschitz"),
        **dict.fromkeys(["check", "CheckResult"], "analyses.check"),
        **dict.fromkeys(["verify", "VerifyResult"], "analyses.verify"),
        **dict.fromkeys(["Ball", "Box"], "network.regions"),
        **dict.fromkeys(["certify", "CertifyResult"], "reports.certify"),
        "InputError": "errors",
        "Network": "network.graph",
        "load": "readers.models",
        "pop": "pop",
        "training": "training",
    },
)


def __dir__() -> list[str]:
    return [*__all__, "pop", "training"]
