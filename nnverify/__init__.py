"""Proved Lipschitz bounds and robustness certificates for neural networks.

The names in `__all__` here, in `nnverify.pop` and in `nnverify.training` are the public interface.
"""

from typing import TYPE_CHECKING

from nnverify.lazy import exporter

if TYPE_CHECKING:
    from nnverify.certificates.check import CheckResult, check
    from nnverify.errors import InputError
    from nnverify.network.graph import Network
    from nnverify.network.regions import Ball, Box
    from nnverify.questions.certify.api import CertifyResult, certify
    from nnverify.questions.compare.api import compare
    from nnverify.questions.compare.result import CompareResult
    from nnverify.questions.lipschitz.api import lipschitz
    from nnverify.questions.lipschitz.local import LocalLipschitzResult, local_lipschitz
    from nnverify.questions.lipschitz.result import LipschitzBound, LipschitzResult
    from nnverify.questions.properties.api import equivalent, fair, monotone, prove
    from nnverify.questions.properties.expressions import Condition
    from nnverify.questions.properties.result import PropertyResult
    from nnverify.questions.properties.runs import Run
    from nnverify.questions.ranges.api import bounds, jacobian
    from nnverify.questions.ranges.result import BoundsResult, JacobianResult
    from nnverify.questions.verify.api import verify
    from nnverify.questions.verify.result import VerifyResult
    from nnverify.readers.models.load import load

__version__ = "0.6.0"
__all__ = [
    "Ball", "BoundsResult", "Box", "CertifyResult", "CheckResult", "CompareResult", "Condition", "InputError",
    "JacobianResult", "LipschitzBound", "LipschitzResult", "LocalLipschitzResult", "Network", "PropertyResult", "Run",
    "VerifyResult", "bounds", "certify", "check", "compare", "equivalent", "fair", "jacobian", "lipschitz", "load",
    "local_lipschitz", "monotone", "prove", "verify",
]  # fmt: skip
__getattr__ = exporter(
    __name__,
    {
        **dict.fromkeys(["LipschitzBound", "LipschitzResult"], "questions.lipschitz.result"),
        **dict.fromkeys(["check", "CheckResult"], "certificates.check"),
        **dict.fromkeys(["Ball", "Box"], "network.regions"),
        **dict.fromkeys(["certify", "CertifyResult"], "questions.certify.api"),
        **dict.fromkeys(["local_lipschitz", "LocalLipschitzResult"], "questions.lipschitz.local"),
        **dict.fromkeys(["bounds", "jacobian"], "questions.ranges.api"),
        **dict.fromkeys(["BoundsResult", "JacobianResult"], "questions.ranges.result"),
        **dict.fromkeys(["prove", "monotone", "fair", "equivalent"], "questions.properties.api"),
        "CompareResult": "questions.compare.result",
        "compare": "questions.compare.api",
        "Condition": "questions.properties.expressions",
        "PropertyResult": "questions.properties.result",
        "Run": "questions.properties.runs",
        "InputError": "errors",
        "Network": "network.graph",
        "VerifyResult": "questions.verify.result",
        "lipschitz": "questions.lipschitz.api",
        "load": "readers.models.load",
        "pop": "pop",
        "training": "training",
        "verify": "questions.verify.api",
    },
)


def __dir__() -> list[str]:
    return [*__all__, "pop", "training"]
