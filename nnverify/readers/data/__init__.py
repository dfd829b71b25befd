"""Readers of labelled data sets, single inputs and regions."""
