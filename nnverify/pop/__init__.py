"""Polynomial optimisation by moment-SOS relaxations, with proved bounds.

>>> x, y = variables(2, lower=-1, upper=1)
>>> solve(minimize(x * y - x, [x + y >= 0]), Lasserre(order=2)).sound
True
"""

from typing import TYPE_CHECKING

from nnverify.lazy import exporter

if TYPE_CHECKING:
    from nnverify.pop.expressions import maximize, minimize, variables
    from nnverify.pop.relaxations.handelman import Handelman
    from nnverify.pop.relaxations.heuristic import Heuristic
    from nnverify.pop.relaxations.lasserre import Lasserre
    from nnverify.pop.relaxations.lipopt import LipOpt
    from nnverify.pop.relaxations.polya import Polya
    from nnverify.pop.relaxations.shor import Shor
    from nnverify.pop.relaxations.sublevel import Sublevel
    from nnverify.pop.relaxations.term_sparse import TermSparse
    from nnverify.prover.polynomial.christoffel import Christoffel
    from nnverify.prover.polynomial.multilevel import Multilevel
    from nnverify.questions.polynomial.result import Result
    from nnverify.questions.polynomial.solve import solve

__all__ = [
    "Christoffel", "Handelman", "Heuristic", "Lasserre", "LipOpt", "Multilevel", "Polya", "Result", "Shor", "Sublevel",
    "TermSparse", "maximize", "minimize", "solve", "variables",
]  # fmt: skip
__getattr__ = exporter(
    __name__,
    {
        "Christoffel": "prover.polynomial.christoffel",
        "Handelman": "pop.relaxations.handelman",
        "Heuristic": "pop.relaxations.heuristic",
        "Lasserre": "pop.relaxations.lasserre",
        "LipOpt": "pop.relaxations.lipopt",
        "Multilevel": "prover.polynomial.multilevel",
        "Polya": "pop.relaxations.polya",
        "Result": "questions.polynomial.result",
        "Shor": "pop.relaxations.shor",
        "Sublevel": "pop.relaxations.sublevel",
        "TermSparse": "pop.relaxations.term_sparse",
        "maximize": "pop.expressions",
        "minimize": "pop.expressions",
        "solve": "questions.polynomial.solve",
        "variables": "pop.expressions",
    },
)
