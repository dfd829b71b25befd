import csv

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import rosen, rosen_der

from nnverify import InputError, pop
from nnverify.pop.formulations.combinatorial import max_cut
from nnverify.proof.conic.program import Blocks, Status
from nnverify.solvers.conic.frontal import Frontal
from nnverify.solvers.conic.interior import solve_interior
from nnverify.solvers.conic.lbfgs import minimise
from nnverify.solvers.conic.newton import ByImages, ByPlaces, MatrixEntries
from scripts.benchmarks.sdpa_files import read_sdpa


def box_problem(seed):
    random, x = np.random.default_rng(seed), pop.variables(4, lower=-1, upper=2)
    return pop.minimize(
        x @ random.standard_normal((4, 4)) @ x + x @ random.standard_normal(4), [x.sum() == 1, x[0] * x[1] <= 0.5]
    )


@pytest.mark.parametrize("method", [pop.Shor(), pop.Lasserre(2), pop.Sublevel(3), pop.Polya(1), pop.Handelman(3, 2)])
def test_our_solver_equals_clarabel(method):
    ours, theirs = (pop.solve(box_problem(0), method, solver=name) for name in ("interior", "clarabel"))
    assert ours.sound and theirs.sound
    assert ours.bound == pytest.approx(theirs.bound, rel=1e-4)
    assert max(ours.bound, theirs.bound) <= ours.value + 1e-6


@pytest.mark.parametrize("solver", ["low-rank", "scs"])
def test_first_order_solvers_come_close(solver):
    problem = max_cut(np.random.default_rng(0).random((40, 40)))
    exact = pop.solve(problem, "shor").bound
    assert exact * (1 - 1e-7) <= pop.solve(problem, "shor", solver=solver).bound <= exact * 1.003


def test_mosek_without_a_licence_says_what_to_do(monkeypatch, tmp_path):
    pytest.importorskip("mosek")
    monkeypatch.setenv("MOSEKLM_LICENSE_FILE", str(tmp_path / "none.lic"))
    with pytest.raises(InputError, match=r"no valid licence.*the default solver"):
        pop.solve(box_problem(0), "shor", solver="mosek")


def test_unknown_solver():
    with pytest.raises(InputError, match="choose from auto"):
        pop.solve(box_problem(0), solver="gurobi")


@pytest.mark.parametrize(
    "name", ["control1", "gpp100", "hinf1", "mcp100", "qap5", "theta1", "truss1", "truss4", "infp1", "infd1"]
)
def test_sdplib(shared, name):
    with (shared / "pop" / "expected.csv").open() as stream:
        listed = next(row["value"] for row in csv.DictReader(stream) if row["file"] == f"sdplib/{name}.dat-s")
    solution = solve_interior(read_sdpa(shared / "pop" / "sdplib" / f"{name}.dat-s"))
    if "infeasible" in listed:
        assert solution.status == {"primal infeasible": Status.INFEASIBLE, "dual infeasible": Status.UNBOUNDED}[listed]
    else:
        assert -solution.estimate == pytest.approx(float(listed), rel=1e-3 if name == "hinf1" else 1e-5)


def test_sparse_factorisation_equals_a_dense_solve():
    random, moments, rows = np.random.default_rng(0), 2400, 30
    elements = (np.arange(0, moments, 8)[:, None] + np.arange(20)) % moments
    factors = random.standard_normal((len(elements), 20, 20))
    parts, tail = factors @ factors.mT, np.arange(moments, moments + 10)[None]
    coupling = sparse.random_array((rows, moments), density=0.001, rng=random, format="csr") + sparse.eye_array(
        rows, moments, k=77
    )
    whole = np.block(
        [
            [np.zeros((moments, moments)), -coupling.toarray().T],
            [-coupling.toarray(), -np.diag(np.arange(rows) < 10).astype(float)],
        ]
    )
    for element, part in zip(elements, parts):
        whole[np.ix_(element, element)] += part
    system = Frontal(moments, [elements, tail], coupling, np.arange(10))
    system.factorise([(0, slice(None), parts), (1, slice(None), -np.eye(10)[None])], 0.0)
    right = random.standard_normal(moments + rows)
    assert len(system.nodes) > 3
    assert np.allclose(whole @ system.solve(right), right)


def test_lbfgs_solves_rosenbrock():
    assert np.allclose(
        minimise(lambda x: (rosen(x), rosen_der(x)), np.zeros(6), 300, bool, first_step=1e-3), 1, atol=1e-5
    )


@pytest.mark.parametrize("route", [ByImages, ByPlaces])
@pytest.mark.parametrize(("count", "size", "width", "density"), [(7, 5, 9, 0.2), (2, 40, 200, 0.003), (1, 12, 3, 1.0)])
def test_newton_matrices_equal_their_definition(route, count, size, width, density):
    random, layout = np.random.default_rng(0), Blocks(0, count, size)
    shape = (count, width, layout.triangle)
    values = random.standard_normal(shape) * (random.random(shape) < density)
    roots = random.standard_normal((count, size, size))
    scaling = roots @ roots.mT
    terms = MatrixEntries(*np.nonzero(values), values[np.nonzero(values)])
    found = np.concatenate([part for _, part in route(layout, width, terms).parts(scaling)])
    matrices = Blocks(0, count * width, size).matrices(values.ravel()).reshape(count, width, size, size)
    images = scaling[:, None] @ matrices @ scaling[:, None]
    assert np.allclose(found, np.einsum("kuab,kvab->kuv", matrices, images))
