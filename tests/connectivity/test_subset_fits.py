import sys

import numpy as np
import pytest

from tmsnet.connectivity._models import cholesky, subsets


def fail_to_compile(*_):
    raise RuntimeError("LLVM IR parsing error\n<string>:1:1")


@pytest.fixture(params=["compiled", "no import", "no compilation"])
def solver(request, monkeypatch):
    if request.param == "no import":
        monkeypatch.setitem(sys.modules, cholesky.__name__, None)
    if request.param == "no compilation":
        monkeypatch.setattr(cholesky, "_solve", fail_to_compile)
    subsets.compiled_solver.cache_clear()
    yield request.param
    subsets.compiled_solver.cache_clear()


@pytest.mark.parametrize(("n", "order", "kept"), [(2, 1, 10**6), (5, 3, 10**6), (8, 2, 0)])
def test_the_kernel_and_its_twin_give_least_squares(solver, n, order, kept, monkeypatch, caplog):
    monkeypatch.setattr(subsets, "_KEPT_VALUES", kept)
    rng = np.random.default_rng(0)
    trials, rows = rng.standard_normal((12, n, 30)), np.arange(order, 30)
    members = rng.permuted(np.tile(np.arange(12) < 5, (11, 1)), axis=1)
    (fits,) = subsets.SubsetFits([(trials, rows)], order).fit(members, and_rest=True)
    for fit, chosen in zip(fits, [*members, *~members], strict=True):
        now, *past = (np.hstack(trials[chosen][..., rows - lag]) for lag in range(order + 1))
        expected = np.linalg.lstsq(np.vstack(past).T, now.T)[0].T
        np.testing.assert_allclose(fit.reshape(n, -1), expected, atol=1e-8)
    assert caplog.text.count("could not be compiled") == (solver != "compiled")
