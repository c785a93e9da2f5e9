"""Our `solve`, against OTT's own on the same problems."""

import numpy as np
import pytest

import se2cuda

pytest.importorskip("ott")
import jax
import jax.numpy as jnp
from ott.geometry import costs
from ott.geometry.grid import Grid
from ott.geometry.pointcloud import PointCloud
from ott.solvers import linear

from se2cuda.compat.ott import SE2Geometry, solve

GEOMETRIES = {
    "line": lambda: Grid(grid_size=(24,), epsilon=0.02),
    "plane": lambda: Grid([jnp.linspace(9, 8, 4), jnp.linspace(0, 3, 6)], epsilon=0.3),
    "volume": lambda: Grid(grid_size=(2, 4, 3), epsilon=0.4),
    "an axis of one, and no epsilon": lambda: Grid(grid_size=(4, 1, 6)),
    "SE(2)": lambda: SE2Geometry(se2cuda.GibbsKernel(3.0, (1, 1.5, 1)), (4, 2, 3)),
}


def measures(mass=1.0):
    return (jnp.asarray(mass * x, float) for x in np.random.default_rng(0).dirichlet([2] * 24, 2))


def centred(x):
    return x - x.mean()


@pytest.mark.parametrize("name", GEOMETRIES)
@pytest.mark.parametrize("taus", [(1.0, 1.0), (0.8, 0.9), (1.0, 0.7)])
def test_the_output_and_the_gradient_are_otts(name, taus):
    a, b = measures(2.0)

    def results(method):
        def cost(a, b):
            output = method(GEOMETRIES[name](), a, b, *taus, threshold=1e-5)
            return output.reg_ot_cost, output

        (value, output), slopes = jax.jit(jax.value_and_grad(cost, (0, 1), has_aux=True))(a, b)
        assert output.converged and 0 < output.n_iters < 2000
        assert output.errors[output.n_iters // output.inner_iterations - 1] < 1e-5
        sums = output.f[:, None] + output.g, slopes[0][:, None] + slopes[1]
        return value, output.marginal(0), output.apply(a), *sums

    for ours, theirs in zip(results(solve), results(linear.solve), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=2e-3, atol=5e-4)


def test_gradients_by_the_geometry_and_of_the_potentials_are_otts():
    a, b = measures()

    def slopes(method):
        def output(a, eps, length):
            axes = [jnp.linspace(0, length, 4), jnp.linspace(0, 1, 6)]
            return method(Grid(axes, epsilon=eps), a / a.sum(), b, threshold=1e-6)

        by_geometry = jax.grad(lambda *given: output(a, *given).reg_ot_cost, (0, 1))(0.2, 1.5)
        return *by_geometry, jax.grad(lambda a: centred(output(a, 0.2, 1.5).g)[0])(a)

    for ours, theirs in zip(slopes(solve), slopes(linear.solve), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=5e-3, atol=1e-3)


def test_empty_cells_uniform_defaults_and_vmap():
    geometry, (a, b) = GEOMETRIES["plane"](), measures()
    batch = jnp.stack([a, b]).at[:, :5].set(0)
    batch /= batch.sum(1, keepdims=True)
    found, slopes = jax.vmap(jax.value_and_grad(lambda a: solve(geometry, a).reg_ot_cost))(batch)
    # OTT's own Grid is wrong beside empty cells, so this is its dense geometry.
    points = PointCloud(
        jnp.stack(jnp.meshgrid(*geometry.x, indexing="ij"), 2).reshape(24, 2), epsilon=0.3
    )
    right = [linear.solve(points, each, threshold=1e-5).reg_ot_cost for each in batch]
    np.testing.assert_allclose(found, right, 1e-3)
    assert jnp.isfinite(slopes).all()


@pytest.mark.parametrize("tau", [1.0, 0.3])
def test_otts_methods_are_right_beside_empty_cells(tau):
    geometry, (a, b) = GEOMETRIES["plane"](), measures()
    a, b = (x / x.sum() for x in (a.at[::3].set(0), b.at[5:14].set(0)))
    places = jnp.stack(jnp.meshgrid(*geometry.x, indexing="ij"), 2).reshape(24, 2)
    ours = solve(geometry, a, b, tau, tau, threshold=1e-5)
    right = linear.solve(PointCloud(places, epsilon=0.3), a, b, tau, tau, threshold=1e-5)
    for read in (lambda x: x.marginal(0), lambda x: x.apply(a), lambda x: x.primal_cost):
        np.testing.assert_allclose(read(ours), read(right), rtol=1e-3, atol=1e-5)


def test_it_says_when_it_stops_short():
    with pytest.warns(se2cuda.ConvergenceWarning):
        output = solve(GEOMETRIES["line"](), *measures(), max_iterations=2, threshold=1e-6)
        assert not output.converged and output.n_iters == 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (lambda: {"geom": Grid([jnp.array([0.0, 1, 3])])}, "evenly spaced"),
        (lambda: {"geom": Grid(grid_size=(2, 2, 2, 2))}, "4 dimensions"),
        (lambda: {"geom": Grid(grid_size=(3,), cost_fns=[costs.Euclidean()])}, "cost_fns"),
        (lambda: {"geom": PointCloud(jnp.ones((3, 2)))}, "not PointCloud"),
        (lambda: {"rank": 2}, "rank is not supported"),
        (lambda: {"norm_error": 2}, "norm_error is not supported"),
        (lambda: {"a": jnp.ones((4, 6))}, "vectors of 24"),
    ],
)
def test_what_we_lack_is_refused_by_name(options, message):
    with pytest.raises((NotImplementedError, TypeError, ValueError), match=message):
        solve(**{"geom": GEOMETRIES["plane"]()} | options())


def test_an_uneven_grid_is_refused_under_jit_too():
    with pytest.raises(Exception, match="evenly spaced"):
        jax.jit(lambda x: solve(Grid([x], epsilon=1.0)).reg_ot_cost)(jnp.array([0.0, 1, 3])).item()
