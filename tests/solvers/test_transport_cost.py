"""The bounds on the cost without blur, against a network simplex and closed forms."""

import dense
import pytest
import torch
from basics import digits, normalised
from samples import DTYPES, diracs, measures, scattered

import se2cuda
from se2cuda import transport_cost

quietly = pytest.mark.filterwarnings("ignore::se2cuda.ConvergenceWarning")


def simplex(pair, metric=(1, 1, 1), spacing=1.0):
    ot, (a, b) = pytest.importorskip("ot"), pair.double().flatten(1)
    costs = dense.cost(pair.shape[1:], metric, spacing)[a > 0][:, b > 0]
    a, b = a[a > 0], b[b > 0] * (a.sum() / b.sum())
    return float(ot.emd2(a.numpy(), b.numpy(), costs.numpy().copy(), numItermax=10**7))


def holds(found, right):
    return found.lower.item() <= right * (1 + 1e-12) and right <= found.upper.item() * (1 + 1e-12)


def apart(*shape):
    pair = measures(2, *shape)
    pair[0, ..., shape[2] // 2 :], pair[1, ..., : shape[2] // 3] = 0, 0
    return normalised(pair)


PAIRS = {
    "plane": lambda: apart(1, 13, 18),
    "poses": lambda: apart(5, 7, 12),
    "folded": lambda: apart(3, 7, 12).repeat(1, 2, 1, 1) / 2,
    "points": lambda: scattered(9, (4, 12, 20)),
    "a row": lambda: apart(1, 1, 130),
    "digits": lambda: normalised(torch.stack([digits(1, 1), digits(0, 1).roll(3, 2)])),
}


@pytest.mark.parametrize("name", PAIRS)
@pytest.mark.parametrize("dtype", DTYPES)
def test_the_bounds_close_in_on_the_least_cost(name, dtype):
    pair, geometry = 7 * PAIRS[name]().to(dtype), {"metric": (1, 2, 3), "spacing": 0.5}
    found = transport_cost(*pair, **geometry, rtol=1e-2)
    assert holds(found, simplex(pair, **geometry)) and found.converged
    assert found.upper - found.lower <= 1e-2 * found.upper and found.value.dtype == dtype
    assert found.lower <= found.value <= found.upper


@quietly
@pytest.mark.parametrize("seed", range(24))
def test_they_hold_however_early_it_stops(seed):
    torch.manual_seed(seed)
    shape = [(1, 9, 11), (4, 5, 7), (3, 8, 3)][seed % 3]
    pair = normalised(measures(2, *shape) ** (1 + seed % 4 * 6))
    metric = (0.3 + 3 * torch.rand(3)).tolist()
    found = transport_cost(*pair, metric, rtol=1e-6, max_iter=[1, 2, 5, 40, 150][seed % 5])
    assert holds(found, simplex(pair, metric)) and found.upper.isfinite()


SHORT_MOVES = {
    "a blend": lambda: normalised(torch.stack([digits(3, 1), digits(3, 1) + 0.1 * digits(8, 1)])),
    "noise": lambda: normalised(torch.rand(2, 1, 30, 27).double()),
    "poses": lambda: normalised(torch.rand(2, 5, 9, 11).double() + 3),
    "folded": lambda: normalised(torch.rand(2, 3, 9, 11).double().repeat(1, 2, 1, 1) + 3),
}


@pytest.mark.parametrize("name", SHORT_MOVES)
def test_short_moves_are_finished_exactly(name):
    pair, geometry = SHORT_MOVES[name]().double(), {"metric": (1, 2, 0.7), "spacing": 0.5}
    found = transport_cost(*normalised(pair), **geometry, rtol=1e-7)
    assert found.converged and holds(found, simplex(normalised(pair), **geometry))
    assert found.n_iter < 400


def test_mass_that_splits_between_cheap_and_dear_goals():
    """Steps cost a thousandth of a turn, so eps ends far under the costs that compete."""
    pair = measures(2, 4, 11, 5)
    found = transport_cost(*pair, spacing=0.03, rtol=1e-2)
    assert found.converged and holds(found, simplex(pair, spacing=0.03))


def test_a_shift_costs_its_square_on_a_large_grid():
    y, x = torch.arange(200.0)[:, None], torch.arange(260.0)
    blob = (900 - (x - 60) ** 2 - (y - 70) ** 2).clamp_min(0)[None].double()
    found = transport_cost(blob, blob.roll((60, 80), (1, 2)), (1, 2, 1))
    assert holds(found, blob.sum().item() * (80**2 + 120**2)) and found.converged


def test_batches_broadcast_and_equal_measures_cost_nothing():
    a = diracs((4, 60, 60), (0, 1, 1), (1, 4, 5))
    found = transport_cost(a[:, None], a.numpy(), progress=True)
    turned = 3**2 + 4**2 + (torch.pi / 2) ** 2
    torch.testing.assert_close(found.value, turned * (1 - torch.eye(2)), atol=0, rtol=1e-3)
    assert found.converged.all() and transport_cost(a[:0], a[0]).value.shape == (0,)


def test_it_warns_with_the_cause():
    pair = apart(1, 9, 11)
    with pytest.warns(se2cuda.ConvergenceWarning, match="bounds hold.*max_iter=2 was reached"):
        found = transport_cost(*pair, max_iter=2)
    assert not found.converged and found.n_iter == 2
    points = diracs((1, 9, 9), (0, 1, 1), (0, 4, 6))
    with pytest.warns(se2cuda.ConvergenceWarning, match="rounding allows no better"):
        assert holds(transport_cost(*points, rtol=1e-15), 34)


ONES = torch.ones(1, 3, 3)


@pytest.mark.parametrize(
    ("message", "a", "options"),
    [
        ("equal total masses", 2 * ONES, {}),
        ("a holds a negative", -ONES, {}),
        ("zero total mass", 0 * ONES, {}),
        ("one grid", ONES[:, 1:], {}),
        ("rtol must be positive", ONES, {"rtol": 0}),
        ("spacing must be positive", ONES, {"spacing": -1}),
        ("max_iter must be at least 1", ONES, {"max_iter": 0}),
    ],
)
def test_bad_input(message, a, options):
    with pytest.raises(ValueError, match=message):
        transport_cost(a, ONES, **options)
