import copy
import pickle

import dense
import numpy as np
import pytest
import torch
from samples import diracs, measures

import se2cuda

pytest.importorskip("ott")
import jax
import jax.numpy as jnp
from ott.geometry.geometry import Geometry
from ott.problems.linear.barycenter_problem import FixedBarycenterProblem
from ott.solvers.linear import solve
from ott.solvers.linear.discrete_barycenter import FixedBarycenter
from ott.tools.sinkhorn_divergence import sinkhorn_divergence

from se2cuda.compat.ott import SE2Geometry

jax.config.update("jax_enable_x64", True)
GRID, KERNEL = (4, 3, 4), se2cuda.GibbsKernel(3.0, (1, 1.5, 1))


def both(kernel=KERNEL):
    costs = -kernel.eps * dense.log_kernel(kernel, GRID)
    return SE2Geometry(kernel, GRID), Geometry(jnp.asarray(costs.numpy()), epsilon=kernel.eps)


def flat(fields):
    return jnp.asarray(fields.flatten(-3).numpy())


def assert_agree(compute, geometries):
    ours, theirs = (jax.tree.leaves(compute(geometry)) for geometry in geometries)
    for found, exact in zip(ours, theirs, strict=True):
        np.testing.assert_allclose(found, exact, 1e-7, 1e-9)


@pytest.mark.parametrize(
    "kernel", [KERNEL, se2cuda.GibbsKernel(2.0, (1, 3, 1), distance="combined", p=1)]
)
def test_the_methods(kernel):
    f, g, vec = flat(torch.randn(3, *GRID, dtype=torch.float64))
    f = f.at[:5].set(-jnp.inf)
    assert_agree(
        jax.jit(
            lambda geom: (
                geom.apply_lse_kernel(f, g, 0.7, axis=1)[0],
                [part[5:] for part in geom.apply_lse_kernel(f, g, geom.epsilon, vec)],
                geom.apply_transport_from_potentials(f, g, jnp.stack([vec, g])),
                geom.apply_kernel(vec, 0.5),
                geom.apply_square_cost(vec),
                geom.cost_matrix,
                getattr(geom, "diag_cost", jnp.diag(geom.cost_matrix)),  # which OTT 0.5 lacks
            )
        ),
        both(kernel),
    )


@pytest.mark.parametrize("lse_mode", [True, False])
def test_sinkhorn_under_jit_and_vmap_with_empty_cells(lse_mode):
    a, b = flat(measures(2, 3, *GRID))

    def run(geom, a, b):
        out = solve(geom, a, b, lse_mode=lse_mode, threshold=1e-9)
        return out.reg_ot_cost, out.marginal(0), out.converged

    assert_agree(lambda geom: jax.jit(jax.vmap(run, (None, 0, 0)))(geom, a, b), both())


def test_gradients_by_the_envelope_and_by_implicit_differentiation():
    a, b = flat(measures(2, *GRID)) / 2 + 1 / 96

    def loss(a, geom):
        out = solve(geom, a / a.sum(), b, threshold=1e-11)
        return out.reg_ot_cost + jnp.var(out.g)

    ours, theirs = (jax.jit(jax.grad(loss))(a, geom) for geom in both())
    np.testing.assert_allclose(ours, theirs, 1e-4, 1e-5)


def test_divergence():
    a, b = flat(measures(2, *GRID))
    options = {"a": a, "b": b, "solve_kwargs": {"threshold": 1e-9}}
    ours = jax.jit(lambda: sinkhorn_divergence(SE2Geometry, KERNEL, GRID, **options)[0])()
    theirs = sinkhorn_divergence(
        Geometry, cost_matrix=[both()[1].cost_matrix] * 3, epsilon=3.0, **options
    )[0]
    assert float(ours) == pytest.approx(float(theirs), 1e-8)


def test_barycenter():
    given, solver = flat(measures(3, *GRID)), FixedBarycenter(threshold=1e-9, inner_iterations=2)
    assert_agree(
        jax.jit(lambda geom: solver(FixedBarycenterProblem(geom, given)).histogram), both()
    )


def test_a_grid_whose_matrix_would_take_17_gb():
    grid, kernel = (16, 64, 64), se2cuda.GibbsKernel(8.0, (1, 1.5, 3))
    ends, geom = diracs(grid, (0, 30, 20), (0, 30, 40)), SE2Geometry(kernel, grid)
    single = SE2Geometry(kernel, grid, dtype=jnp.float32)
    assert float(solve(single, *flat(ends), inner_iterations=2).reg_ot_cost) == pytest.approx(
        400, 1e-5
    )
    middle = FixedBarycenter(inner_iterations=2)(
        FixedBarycenterProblem(geom, flat(ends.double()))
    ).histogram
    assert np.unravel_index(middle.argmax(), grid) == (0, 30, 30)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_geometry_can_be_copied(duplicate):
    geometry, vector = SE2Geometry(se2cuda.GibbsKernel(2.0), (2, 3, 4)), jax.numpy.arange(24.0)
    assert (duplicate(geometry).apply_kernel(vector) == geometry.apply_kernel(vector)).all()


def test_a_kernel_of_paths_is_refused():
    with pytest.raises(TypeError, match="takes only a GibbsKernel, a HeatKernel"):
        SE2Geometry(se2cuda.PathKernel(4.0, steps=2), (2, 3, 3))


@pytest.mark.parametrize("kernel", [KERNEL, se2cuda.GibbsKernel(2.0, (1, 3, 1), p=1)])
def test_the_gradient_by_an_eps_that_is_given(kernel):
    f, g, vec = flat(torch.randn(3, *GRID, dtype=torch.float64))

    def slopes(geom):
        def total(eps):
            return geom.apply_kernel(vec, eps), geom.apply_lse_kernel(f, g, eps, vec)[0]

        return jax.jacrev(total)(kernel.eps), jax.jit(jax.jacrev(total))(1.3)

    assert_agree(slopes, both(kernel))


def test_subsets_and_a_low_rank_form():
    rows, columns = jnp.array([40, 3, -1]), jnp.array([7, 7, 20, 0])
    assert_agree(
        lambda geom: (
            [geom.subset(*x).cost_matrix for x in ((rows, columns), (rows, None), (None, columns))],
            geom.subset(rows, columns).epsilon,
            geom.to_LRCGeometry().cost_matrix,
        ),
        both(),
    )
    ours, theirs = (np.array(geom.to_LRCGeometry(rank=8).cost_matrix) for geom in both())
    assert np.abs(ours - theirs).max() < 1e-6
