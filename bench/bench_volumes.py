"""Transport in volumes and the drop-ins, beside GeomLoss and OTT-JAX."""

import pytest
import torch
from basics import normalised
from devices import timed, waiting

import se2cuda
from se2cuda.compat import geomloss as drop_in


def fibres(side, axes=3):
    """Return two bundles that bend differently, [2, side, ...], with soft edges and mass 1."""
    *others, x = torch.meshgrid(*[torch.linspace(-1, 1, side)] * axes, indexing="ij")
    bundles = []
    for bend, lift, width in (0.6, -0.3, 0.15), (0.2, 0.0, 0.2):
        ways = lift + bend * x * x, bend * (3 * x).sin() / 2
        squares = sum((place - way).square() for place, way in zip(others, ways, strict=False))
        bundles.append((1 - squares / width**2 - (x / 0.85) ** 8).clamp_min(0))
    return normalised(torch.stack(bundles).view(2, -1, side, side))


@pytest.mark.solves
@pytest.mark.parametrize("side", [64, 128, pytest.param(256, marks=pytest.mark.large)])
def test_divergence(in_units, benchmark, note, device, backend, side):
    pair, kernel = fibres(side).to(device), se2cuda.VolumeKernel(2.0, backend=backend)
    row = {"case": f"divergence of volumes: {side} cubed"}
    found = in_units(lambda: se2cuda.sinkhorn_divergence(*pair, kernel), 3, **row)
    assert 0 < found < side**2
    if benchmark.stats:
        note(f"{benchmark.stats.stats.median:.2g} s")


@pytest.mark.parametrize("scaling", [0.5, 0.97])
def test_geomloss(benchmark, note, device, scaling):
    geomloss, _ = map(pytest.importorskip, ("geomloss", "pykeops"))
    a, b = fibres(64).to(device)[:, None, None]
    geomloss.sinkhorn_divergence(a, b)  # which compiles
    theirs, seconds = timed(lambda: geomloss.sinkhorn_divergence(a, b, scaling=scaling).item())
    ours = waiting(lambda: drop_in.sinkhorn_divergence(a, b), device)
    found = benchmark.pedantic(ours, rounds=3, warmup_rounds=1).item()
    right = drop_in.sinkhorn_divergence(*normalised(torch.stack([a, b]).double()), tol=1e-5).item()
    assert found == pytest.approx(right, 1e-3)
    if benchmark.stats:
        taken = benchmark.stats.stats.median
        note(f"{taken:.2g} s; GeomLoss takes {seconds:.2g} s, and is {theirs / right - 1:+.1%} off")


@pytest.mark.parametrize(("side", "axes"), [(64, 2), (32, 3)])
def test_ott(benchmark, note, side, axes):
    pytest.importorskip("ott")
    import jax
    from ott.geometry.grid import Grid
    from ott.solvers import linear

    from se2cuda.compat.ott import solve

    # OTT's Grid is wrong beside empty cells.
    a, b = jax.numpy.asarray(normalised(fibres(side, axes) + 1e-3 / side**axes).flatten(1).numpy())
    grid = Grid(grid_size=[side] * axes, epsilon=2e-3)
    theirs, ours = (
        jax.jit(lambda a, s=s: s(grid, a, b).reg_ot_cost) for s in (linear.solve, solve)
    )
    theirs(a).block_until_ready()  # which compiles
    right, seconds = timed(lambda: float(theirs(a)))
    found = benchmark.pedantic(lambda: float(ours(a)), rounds=3, warmup_rounds=1)
    assert found == pytest.approx(right, 1e-3)
    if benchmark.stats:
        note(f"{benchmark.stats.stats.median:.2g} s; OTT takes {seconds:.2g} s")
