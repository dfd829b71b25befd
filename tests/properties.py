"""Helpers that write a VNN-LIB property, decide it, and check the certificate."""

import nnverify
from tests.oracles import network_of

PEAK = network_of([([[1.0], [-1]], [-0.25, 0.25]), ([[-1, -1]], [1])])  # 1 - |x - 1/4|


def write_property(folder, lower, upper, outputs, text):
    names = [f"X_{k}" for k in range(len(lower))] + [f"Y_{k}" for k in range(outputs)]
    ends = [
        f"(assert (>= X_{k} {low}))\n(assert (<= X_{k} {high}))\n" for k, (low, high) in enumerate(zip(lower, upper))
    ]
    (folder / "p.vnnlib").write_text("".join([*(f"(declare-const {name} Real)\n" for name in names), *ends, text]))
    return folder / "p.vnnlib"


def decided(model, spec, exact=False, networks=None, **options):
    """The result, once `check` has accepted its certificate."""
    result = nnverify.verify(model, spec, timeout=60, networks=networks, **options)
    result.save(certificate := spec.with_suffix(".cert"))
    assert nnverify.check(certificate, model, exact=exact, networks=networks).reason == ""
    return result


def accepted(result, model, folder, **options):
    result.save(folder / "c")
    return nnverify.check(folder / "c", model, **options).reason == ""


def assert_proves_witnesses(folder, model, point, **settings):
    """The model must predict class 0 at the point, by a small margin."""
    shape = {"input_shape": point.shape[1:]}
    result = nnverify.certify(model, point, [0], eps=0.3, clip=None, **shape, **settings)
    result.save_certificate(folder / "lost")
    (claim, *_) = nnverify.check(folder / "lost", model, **shape).claims
    assert claim.startswith("1 stored inputs lose their label")
    problem = nnverify.lipschitz(model, output=0, norm=2, method="product", **shape, **settings)
    assert problem[0].lower > 0 and problem[0].slope_estimate is None
    problem.save(folder / "steep")
    assert "a slope of at least" in nnverify.check(folder / "steep", model, **shape).claims[0]
