"""Solvers for linear bounds: optimised slopes, and linear programmes in floats and in fractions."""
