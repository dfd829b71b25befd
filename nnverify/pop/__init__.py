"""Polynomial optimisation by moment-SOS relaxations, with proved bounds.

>>> x, y = variables(2, lower=-1, upper=1)
>>> solve(minimize(x * y - x, [x + y >= 0]), Lasserre(order=2)).sound
True
"""

from typing import TYPE_CHECKING

from nnverify.lazy import exporter

if TYPE_CHECKING:
    from nnverify.pop.christoffel import Christoffel
    from nnverify.pop.expressions import maximize, minimize, variables
    from nnverify.pop.handelman import Handelman
    from nnverify.pop.heuristic import Heuristic
    from nnverify.pop.lasserre import Lasserre
    from nnverify.pop.multilevel import Multilevel
    from nnverify.pop.optimise import Result, solve
    from nnverify.pop.polya import Polya
    from nnverify.pop.shor import Shor
    from nnverify.pop.sublevel import Sublevel

__all__ = [
    "Christoffel", "Handelman", "Heuristic", "Lasserre", "Multilevel", "Polya", "Result", "Shor", "Sublevel",
    "maximize", "minimize", "solve", "variables",
]  # fmt: skip
_MODULES = {
    "maximize": "expressions",
    "minimize": "expressions",
    "variables": "expressions",
    "Result": "optimise",
    "solve": "optimise",
}
__getattr__ = exporter(__name__, {name: f"pop.{_MODULES.get(name, name.lower())}" for name in __all__})
