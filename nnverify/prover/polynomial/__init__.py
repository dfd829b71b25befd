"""Bounds and feasible points of polynomial problems."""
