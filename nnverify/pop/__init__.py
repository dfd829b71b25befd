"""Polynomial optimisation."""
