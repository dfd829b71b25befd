"""Readers of polynomial problems and conic programs."""
