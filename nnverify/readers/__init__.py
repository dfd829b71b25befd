"""Readers of models, data sets and problem files."""
