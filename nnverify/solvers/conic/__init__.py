"""Solvers for any conic program."""
