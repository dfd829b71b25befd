"""Polynomial problems and conic programs."""
