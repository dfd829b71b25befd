"""Solvers for linear bounds: alpha-CROWN, and linear programmes in floats and in fractions."""
