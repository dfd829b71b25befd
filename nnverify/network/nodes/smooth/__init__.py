"""Smooth activations."""
