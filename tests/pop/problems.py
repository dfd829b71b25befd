"""Polynomial problems that tests in several folders use."""

from nnverify import pop


def camel(radius):
    x, y = pop.variables(2, lower=-radius, upper=radius, names="x y")
    return pop.minimize(4 * x**2 - 2.1 * x**4 + x**6 / 3 + x * y - 4 * y**2 + 4 * y**4)
