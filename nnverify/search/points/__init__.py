"""Feasible points of polynomial problems."""
