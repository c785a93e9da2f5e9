"""What the whole kernel may leave out for a solver, against the dense sum."""

import math

import dense
import pytest
import torch
from samples import DTYPES, METRIC, assert_logs_agree, l1, measures, normalised

import se2cuda
from se2cuda import backends
from se2cuda.backends.interface import Pruning
from se2cuda.geometry.half_angle import HalfAngle
from se2cuda.solvers.engine import parameters
from se2cuda.solvers.engine.truncation import tile_masses

KERNEL = se2cuda.GibbsKernel(2.0, METRIC)


@pytest.mark.parametrize("shape", [(2, 7, 10), pytest.param((4, 19, 23), marks=pytest.mark.heavy)])
@pytest.mark.parametrize("cut", [-math.inf, -9, -4])
@pytest.mark.parametrize("dtype", DTYPES)
def test_no_more_is_lost_than_the_cut_allows(target, shape, cut, dtype):
    x, y, theta = dense.poses(shape)
    f = (25 * (x / 5).sin() * (y / 4).cos() + theta.sin()).view(1, *shape).to(dtype)
    masses = (-12 * torch.rand(f.shape, dtype=dtype)).exp()
    masses[..., :4, 4:], masses[:, 1, 4:, :4] = 0, 0
    backend, cost = backends.load(target.name, target(f).device), HalfAngle(*KERNEL._form, shape[0])
    found = backend.log_apply(
        target(f), cost, math.inf, Pruning(cut, -3.0, target(tile_masses(masses)))
    ).cpu()
    exact, wanted = dense.log_apply(KERNEL, f), masses > 0
    if cut == -math.inf:
        assert_logs_agree(found[wanted], exact[wanted], f)
        return
    lost = -(found - exact)[wanted].expm1()
    assert lost.min() > -1e-4 and lost.max() < 0.2
    assert (lost * masses[wanted]).sum() / masses.sum() < math.exp(cut) / 4
    assert target.name == "reference" or (found[..., :4, 4:] == -math.inf).all()


@pytest.mark.parametrize("share", [1.0, 1e4], ids=["as tuned", "far too loose"])
@pytest.mark.parametrize("solver", ["barycenter", "sinkhorn"])
def test_a_pruned_solve_ends_at_the_dense_answer(monkeypatch, solver, share):
    monkeypatch.setattr(parameters, "STENCIL_DEPTHS", ())
    monkeypatch.setattr(parameters, "PRUNED_SHARE_OF_TOL", share)
    given = measures(2, 2, 10, 14)
    given[0, :, :4, :4] = 0
    given = normalised(given)
    if solver == "barycenter":
        result = se2cuda.barycenter(given, KERNEL, tol=1e-6)
        assert l1(result.measure, dense.barycenter(KERNEL, given, [0.5, 0.5])) < 3e-5
    else:
        result, ones = (
            se2cuda.sinkhorn(*given, KERNEL, tol=1e-6),
            torch.rand(given.shape[1:]).double(),
        )
        assert (
            l1((result.plan_operator @ ones).flatten(), dense.plan(KERNEL, *given) @ ones.flatten())
            < 3e-5
        )
    assert result.converged
