"""A certificate of `prove` is checked against the file of its rule, which lists every integer."""

import itertools

import nnverify
from tests.oracles import network_of


def test_a_certificate_fits_only_the_files_that_it_settles(tmp_path):
    network = network_of([([[1.0, 1, 0, 2]], [0.0])])

    def rule(top, limit):
        run = nnverify.Run(network, {"age": range(18, top + 1), "b": (0, 1), "sex": ["f", "m"]})
        return run.output() <= limit

    cases = [(70, 73), (60, 73), (71, 73), (70, 72.5), (69, 72.5)]
    for number, case in enumerate(cases):
        rule(*case).save(tmp_path / f"{number}.vnnlib")
    for number in (0, 3):
        nnverify.prove(rule(*cases[number])).save(tmp_path / f"{number}.cert")
    accepted = [
        (proved, asked)
        for proved, asked in itertools.product((0, 3), range(len(cases)))
        if nnverify.check(tmp_path / f"{proved}.cert", network, property=tmp_path / f"{asked}.vnnlib")
    ]
    assert accepted == [(0, 0), (0, 1), (3, 3)]
