"""Solvers that propose multipliers. They are untrusted: a wrong answer only makes a bound looser."""
