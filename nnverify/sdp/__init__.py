"""Conic programs and their solvers. Nothing here is trusted: solvers only propose multipliers."""
