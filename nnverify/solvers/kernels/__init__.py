"""The compiled inner loops of the solvers. `c/` has their sources."""
