"""Solvers for linear bounds: optimised slopes, and the linear programme of one node."""
