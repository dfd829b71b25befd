"""The names of methods, as the command line reaches them."""

from nnverify.pop.methods import named_method

__all__ = ["named_method"]
