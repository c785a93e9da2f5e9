"""Every backend's min-plus group convolution against the minimum over all cells."""

import itertools
import math

import dense
import pytest
import torch
from samples import mirror, quarter_turn

import se2cuda

INF = math.inf
CASES = [
    ((8, 7, 9), (3, 5, 3)),
    ((6, 3, 20), (5, 3, 5)),  # turned onto exact halves
    ((3, 4, 2), (7, 7, 9)),  # wider than the grid, wrapping
    ((12, 2, 3), (11, 1, 3)),
    ((1, 37, 11), (1, 5, 3)),
    ((3, 2, 3), (3, 1, 3)),
    ((2, 1, 1), (1, 1, 1)),
]


def dense_erosion(f, weights, adjoint):
    matrices = torch.stack([dense.min_plus_matrix(each, f.shape[-3:]) for each in weights])
    terms = f.flatten(2)[:, :, None, None] + (matrices.mT if adjoint else matrices)
    return terms.transpose(2, 3).flatten(3).min(3).values.view(f.shape)


@pytest.mark.parametrize(("shape", "size"), CASES)
@pytest.mark.parametrize(
    ("dilate", "adjoint", "dtype"), [(False, False, torch.float32), (True, True, torch.float64)]
)
def test_values_and_gradients(target, shape, size, dilate, adjoint, dtype):
    f, cotangent = torch.randn(2, 2, 2, *shape, dtype=dtype)
    inputs = f.requires_grad_(), torch.randn(2, *size, dtype=dtype, requires_grad=True)
    sign = -1 if dilate else 1
    exact = sign * dense_erosion(sign * f, inputs[1], adjoint)
    function = se2cuda.group_dilation if dilate else se2cuda.group_erosion
    found = function(*map(target, inputs), adjoint=adjoint, backend=target.name).cpu()
    assert torch.equal(found, exact)
    torch.testing.assert_close(*(torch.autograd.grad(y, inputs, cotangent) for y in (found, exact)))
    with torch.no_grad():  # which keeps no winners
        assert torch.equal(
            function(*map(target, inputs), adjoint=adjoint, backend=target.name).cpu(), exact
        )


def tap_by_tap(field, bank):
    """The operator's minimum and winner for each cell of field [N, H, W], in plain Python."""
    (slices, height, width), size = field.shape, bank.shape[1:]
    cells, weights, found = field.tolist(), bank.flatten(1).tolist(), []
    offsets = list(itertools.product(*(range(-(n // 2), n // 2 + 1) for n in size)))
    for i, y, x in itertools.product(*map(range, field.shape)):
        least, winner = INF, -1
        for tap, (t, dy, dx) in enumerate(offsets):
            inside = 0 <= y + dy < height and 0 <= x + dx < width
            pair = cells[(i + t) % slices][y + dy][x + dx] if inside else INF, weights[i][tap]
            if INF not in pair and not math.isnan(least) and not sum(pair) >= least:
                least, winner = sum(pair), tap
        found.append((least, winner))
    least, winners = zip(*found, strict=True)
    return torch.tensor(least, dtype=field.dtype), torch.tensor(winners, dtype=torch.int32)


def sprinkled(shape, dtype, shares):
    """Small whole numbers, so that many terms are equal."""
    values = torch.randint(3, shape).to(dtype)
    for special, share in shares:
        values[torch.rand(shape) < share] = special
    return values


@pytest.mark.parametrize(
    ("in_field", "in_bank"),
    [
        ([], []),
        ([(INF, 0.8)], [(INF, 0.6)]),
        ([(INF, 0.3), (-INF, 0.03)], [(INF, 0.5), (-INF, 0.1)]),
        ([(math.nan, 0.03), (-INF, 0.03)], [(INF, 0.5)]),
        ([(INF, 0.7)], [(math.nan, 0.1)]),
    ],
    ids=["ties", "absent", "infinite", "NaN cells", "NaN weights"],
)
@pytest.mark.parametrize(("dtype", "sign"), [(torch.float32, 1), (torch.float64, -1)])
def test_ties_infinities_and_nan(target, in_field, in_bank, dtype, sign):
    field, bank = sprinkled((2, 5, 19), dtype, in_field), sprinkled((2, 3, 3, 3), dtype, in_bank)
    least, winners = tap_by_tap(field, bank)
    given = target(sign * field), target(bank[None])
    found, won = torch.ops.se2cuda.group_min_plus(*given, sign < 0, target.name)
    quick = se2cuda.ops.min_plus(*given, target.name, dilate=sign < 0)
    for values in (found, quick):
        exact = {"rtol": 0, "atol": 0, "equal_nan": True}
        torch.testing.assert_close(values.cpu().flatten(), sign * least, **exact)
    assert torch.equal(won.cpu().flatten(), winners)


def test_a_cotangent_reaches_only_its_winner(target):
    f = target(torch.tensor([[[0.0, 5, INF, INF, INF, 7, 1]]])).requires_grad_()
    weights = target(torch.zeros(1, 1, 3)).requires_grad_()
    eroded = se2cuda.group_erosion(f, weights, backend=target.name)
    cotangent = target(torch.tensor([[[1, 2, INF, math.nan, 4, 8, 16]]]))
    by_field, by_weights = torch.autograd.grad(eroded, (f, weights), cotangent)
    assert by_field.flatten().tolist() == [3, INF, 0, 0, 0, 4, 24]
    assert by_weights.flatten().tolist() == [12, 17, INF]


@pytest.mark.parametrize("orientations", [4, 12])
def test_quarter_turns_and_mirrors_change_no_bit(target, orientations):
    f, weights = target(torch.randn(orientations, 6, 7)), target(torch.randn(3, 3, 5))

    def erode(field, given=weights):
        return se2cuda.group_erosion(field, given, backend=target.name)

    assert torch.equal(erode(quarter_turn(f)), quarter_turn(erode(f)))
    assert torch.equal(erode(mirror(f), weights.flip(0, 1)), mirror(erode(f)))


def test_an_opening_lies_below_and_repeats_itself():
    f, weights = torch.randint(99, (8, 9, 10)).float(), torch.randint(30, (3, 5, 3)).float()

    def opened(field):
        return se2cuda.group_dilation(se2cuda.group_erosion(field, weights), weights, adjoint=True)

    assert (opened(f) <= f).all() and (opened(f) < f).any()
    assert torch.equal(opened(opened(f)), opened(f))


def test_it_is_the_limit_of_log_apply():
    f, eps, metric = 4 * torch.rand(4, 5, 5, dtype=torch.float64), 1e-3, (1, 1.5, 0.5)
    x, y, theta = (
        torch.arange(-4, 5),
        torch.arange(-4, 5)[:, None],
        torch.arange(-2, 3) * math.pi / 2,
    )
    costs = dense.half_angle(x, y, theta[:, None, None].double(), metric)
    soft = -eps * se2cuda.GibbsKernel(eps, metric).log_apply(-f / eps)
    assert (se2cuda.group_erosion(f, costs) - soft).abs().max() < eps * math.log(f.numel())


@pytest.mark.parametrize("name", ["cpu", "emulated"])
def test_many_bands_and_tiles_match_the_reference_bit_for_bit_on_a_repeat(name, request):
    if name == "emulated":
        request.getfixturevalue(name)
    f, cotangent = torch.randn(2, 3, 2, 5, 70, 83, dtype=torch.float64)
    inputs = f.requires_grad_(), torch.randn(2, 3, 3, 5, dtype=torch.float64, requires_grad=True)

    def results(backend, threads):
        torch.set_num_threads(threads)
        eroded = se2cuda.group_erosion(*inputs, backend=backend)
        return eroded, *torch.autograd.grad(eroded, inputs, cotangent)

    backend, threads = "cpu" if name == "cpu" else "cuda", torch.get_num_threads()
    first, second = results(backend, 3), results(backend, threads)
    assert all(map(torch.equal, first, second))
    torch.testing.assert_close(first, results("reference", threads))


def test_empty_batch(target):
    weights = target(torch.ones(1, 3, 3)).requires_grad_()
    found = se2cuda.group_erosion(target(torch.ones(0, 4, 5, 5)), weights, backend=target.name)
    assert found.shape == (0, 4, 5, 5)
    assert not torch.autograd.grad(found.sum(), weights)[0].any()


@pytest.mark.parametrize(
    ("field", "weights", "message"),
    [
        ((4, 5, 5), (3, 4, 3), "odd"),
        ((2, 4, 5, 5), (3, 1, 1, 1), "3 channels"),
        ((5, 5), (1, 1, 1), "N, H, W"),
    ],
)
def test_bad_input(field, weights, message):
    with pytest.raises(ValueError, match=message):
        se2cuda.group_dilation(torch.ones(field), torch.ones(weights))
