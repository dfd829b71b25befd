"""Labelled inputs and single points."""
