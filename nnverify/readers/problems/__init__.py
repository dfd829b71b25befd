"""Readers of polynomial problems."""
