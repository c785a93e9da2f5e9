"""The claims of the paper."""

import math

import dense
import pytest
import torch
from basics import l1
from samples import diracs, measures

import se2cuda
from se2cuda import GibbsKernel, geometry

KINDS = ["half_angle", "logarithmic", "combined", "exact"]
METRIC, ZETA = (1.0, 2.5, 1.5), 2.5


def poses(count):
    return torch.randn(count, 3, dtype=torch.float64) * 3


@pytest.mark.parametrize("kind", KINDS)
def test_distances_are_symmetric_and_left_invariant_but_not_right_invariant(kind):
    g, h, k = poses(30), poses(30), poses(30)

    def distance(g, h):
        return geometry.distance(g, h, METRIC, kind=kind)

    assert torch.allclose(distance(h, g), distance(g, h), 1e-6)
    assert torch.allclose(
        distance(geometry.product(k, g), geometry.product(k, h)), distance(g, h), 1e-6
    )
    assert not torch.allclose(
        distance(geometry.product(g, k), geometry.product(h, k)), distance(g, h), 0.1
    )


@pytest.mark.parametrize("kind", [*KINDS, "heat"])
def test_solvers_commute_with_left_translation(kind):
    kernel = (
        se2cuda.HeatKernel(1, METRIC) if kind == "heat" else GibbsKernel(1, METRIC, distance=kind)
    )
    given = torch.nn.functional.pad(measures(2, 4, 3, 3), (8, 8, 8, 8))

    def moved(f):  # a quarter turn about the middle, and a step to the right
        return geometry.left_translate(f, (19, 0, math.pi / 2))

    solvers = (
        lambda f: se2cuda.barycenter(f, kernel, [0.4, 0.6], tol=1e-7).measure,
        lambda f: se2cuda.gradient_flow(
            f[0], kernel, se2cuda.Entropy(), tau=0.05, steps=2, tol=1e-7
        ).measures[-1],
    )
    for solve in solvers:  # as far as the border allows, which the translation does not move
        assert l1(solve(moved(given)), moved(solve(given))) < 2e-5
    values = [se2cuda.sinkhorn(*f, kernel, tol=1e-9).value.item() for f in (given, moved(given))]
    assert values[0] == pytest.approx(values[1], 1e-7)


@pytest.mark.parametrize("metric", [METRIC, (1, 7, 2.5), (3, 1, 1)])
def test_the_true_distance_is_a_metric_within_zeta_of_the_half_angle_one(metric):
    g, h, k, zeta = poses(150), poses(150), poses(150), max(metric[:2]) / min(metric[:2])
    half, logarithmic, _, true = (geometry.distance(g, h, metric, kind=kind) for kind in KINDS)
    assert (true / zeta <= half).all() and (half <= zeta * true).all()
    assert (true <= logarithmic * (1 + 1e-9)).all()
    assert (true <= sum(geometry.distance(k, end, metric, kind="exact") for end in (g, h))).all()


@pytest.mark.parametrize("p", [1, 2])
def test_wasserstein_distances_are_within_zeta(ot, p):
    a, b = measures(2, 4, 3, 4)

    def value(kind, eps):
        return se2cuda.sinkhorn(
            a, b, GibbsKernel(eps, METRIC, distance=kind, p=p), tol=1e-6
        ).value_haar

    scale = ZETA**p
    assert (
        value("exact", scale * 0.3) / scale
        <= value("half_angle", 0.3)
        <= scale * value("exact", 0.3 / scale)
    )
    cells = torch.stack(dense.poses(a.shape), 1)
    half, true = (
        ot.emd2(
            a.flatten(),
            b.flatten(),
            geometry.distance(cells[:, None], cells, METRIC, kind=kind) ** p,
        )
        for kind in ("half_angle", "exact")
    )
    assert true / scale <= half <= scale * true


@pytest.mark.parametrize("p", [1, 2])
def test_a_right_translation_need_not_be_the_optimal_map(p):
    a = diracs((16, 1, 1), (1, 0, 0), (15, 0, 0), dtype=torch.float64).mean(0)
    b = geometry.right_translate(a, (0, 0, math.pi))
    found = se2cuda.sinkhorn(a, b, GibbsKernel(0.02, p=p), tol=1e-9).value_linear
    assert found.item() == pytest.approx((math.pi - math.pi / 4) ** p) and found < math.pi**p


def test_interpolation_traces_the_geodesic():
    pytest.importorskip("matplotlib")
    from geodesic_paths import CURVES, EPS, trace

    for curve in CURVES:
        kernel = GibbsKernel(EPS, curve.metric, distance=curve.distance)
        assert trace(curve, kernel)[2] < 0.6, curve
