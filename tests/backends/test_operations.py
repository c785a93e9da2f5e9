"""Every backend's declared operations, against their definitions."""

import itertools
import math

import pytest
import torch
from samples import DTYPES, mirror, quarter_turn

from se2cuda import backends
from se2cuda.backends import formulas
from se2cuda.backends.operations import Cellwise, Prolongation, Restriction
from se2cuda.kernels.truncation import coarse_shape

INF, NAN = math.inf, math.nan
LOGS, MASSES = [-INF, -800, -90, -3, -0.3, -1e-4, 0, 0.2, 7, 70], [0, 1e-40, 1e-20, 0.3, 0.7, 5e3]
WILD = [*LOGS, INF, NAN]
# Each argument takes each of its values, in every combination.
ARGUMENTS = {
    "same": [WILD],
    "product": [WILD, MASSES],
    "logarithm": [[*MASSES, INF, NAN]],
    "affine": [WILD, [0.5], LOGS, [-2], [0, 3]],
    "difference": [WILD, LOGS, [0.5]],
    "kept": [WILD, [-INF, 2, NAN], [0, 1]],
    "is_within": [WILD, [0, 0.2]],
    "masses": [WILD, [-INF, -2, 5], [1, -0.25], [0.5]],
    "moment": [WILD, MASSES],
    "absolute_moment": [WILD, MASSES],
    "scaling": [MASSES, [0.1], WILD, [1, -0.8]],
    "plain_step": [[-INF, 0.3, 9], WILD, [-INF, 2], [0.8], [0.5]],
    "penalised_masses": [LOGS, LOGS, [0.25], [-INF, 1]],
    "defect": [[0, 1e-30, 0.3], WILD, [-INF, -2, 5], [0.9], [0, 0.5]],
    "mass_error": [MASSES, MASSES, [0.5]],
    "pushed": [[-INF, 3], [-0.3, 0, 1e-20, 2], MASSES, [0, 0.5], [1e-3, 1]],
    "counted": [LOGS, [0.25], [0, 0.5]],
    "weighted_exp": [LOGS, [0.25], [0, 0.5], [17.5]],
    "weighted_expm1": [[*LOGS[:-3], -1.9, -2.1], [0.25], [0, 0.5], [0]],
    "log_mean": [[0], [-0.4, -1e-3, -1e-9, 0], [1e-20, 0.3, 0.6], [4]],
    "capped": [WILD, [-1]],
    "floored": [WILD, [-INF, -1, NAN]],
    "porous": [LOGS, [0.1, 1, 30], [-9, 2], [-1]],
    "lowered_exp": [WILD[:-3], [7], [20], [1e-30]],
    "raised_log": [[*MASSES, INF, NAN], [7], [20], [1e-30]],
    "log_share": [MASSES[:-1], [0, 5e3], [3]],
    "potential": [WILD, [1e-40, 0.3, 5e3], [2], [-INF, 7]],
}


def performed(target, declare, output, *operands):
    """Return the output, after `declare(output, *operands)` on the target's device."""
    output, *operands = (target(x) if torch.is_tensor(x) else x for x in (output, *operands))
    backends.load(target.name, output.device).perform(declare(output, *operands))
    return output.cpu()


def cellwise(formula, highest=False):
    return lambda output, *arguments: Cellwise(formula, output, arguments, highest)


@pytest.mark.parametrize("dtype", DTYPES)
def test_each_formula_on_ordinary_and_extreme_values(target, dtype):
    for formula in formulas.FORMULAS:
        columns = torch.tensor([*itertools.product(*ARGUMENTS[formula.__name__])], dtype=dtype).T
        arguments = [column.contiguous().view(1, 1, 1, 1, -1) for column in columns]
        found = performed(target, cellwise(formula), torch.empty_like(arguments[0]), *arguments)
        # An exponential has the rounding of its argument.
        number, exact = torch.finfo(dtype), formula(*arguments)
        close = {"rtol": 400 * number.eps, "atol": 2 * number.tiny, "equal_nan": True}
        torch.testing.assert_close(found, exact, **close, msg=lambda m, f=formula: f"{f}: {m}")


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize(
    ("members", "cells"),
    [(3, 1), (0, 5), (1, 37), (3, 9001), (70, 1), (41, 500), (1300, 14), (1, 17000)],
)
def test_arguments_broadcast_and_outputs_reduce(target, dtype, members, cells):
    every_other = torch.randn(2, 2 * members, 1, 1, cells, dtype=dtype)[:, ::2]
    shared, each = (
        torch.randn(s, dtype=dtype) for s in ((1, 1, 1, 1, cells), (2, members, 1, 1, 1))
    )
    arguments = every_other, each, shared, 0.25, each[:1]
    exact = every_other.double() * each + 0.25 * shared + each[:1]
    for axis, highest in itertools.product((None, 1, 4), (False, True)):
        padded = torch.nn.functional.pad(exact.movedim(axis or 0, -1), (0, 1), value=-INF)
        right = exact
        if axis:
            right = padded.amax(-1).unsqueeze(axis) if highest else exact.sum(axis, keepdim=True)
        output = torch.full(right.shape, NAN, dtype=dtype)
        found = performed(target, cellwise(formulas.affine, highest), output, *arguments)
        slack = 8 * torch.finfo(dtype).eps * (1 + exact.abs().sum(axis or 2, keepdim=True))
        assert ((found == right) | ((found - right).abs() <= slack)).all()


def test_a_sum_keeps_nan_and_a_peak_drops_it(target):
    cells = torch.arange(2100.0).view(1, 1, 1, 1, -1).clone()
    cells[..., [0, 1500]] = NAN
    total, peak = (
        performed(target, cellwise(formulas.same, highest), torch.zeros(1, 1, 1, 1, 1), cells)
        for highest in (False, True)
    )
    assert total.isnan() and peak == 2099


def test_a_long_sum_of_equal_values_is_right_to_a_few_roundings(target):
    cells = torch.full((1, 1, 1, 300, 300), 0.1)
    total = performed(target, cellwise(formulas.same), torch.zeros(1, 1, 1, 1, 1), cells)
    assert total.item() == pytest.approx(cells.double().sum().item(), rel=4e-7)


def hats(size):
    """Return the linear interpolation from the coarser axis, held constant beyond its ends."""
    coarse = (size + 1) // 2
    places = ((torch.arange(size) - (size - 1) / 2) / 2 + (coarse - 1) / 2).clamp(0, coarse - 1)
    return (1 - (places[:, None] - torch.arange(coarse)).abs()).clamp_min(0).double()


SIZES = [(9, 38), (8, 67), (2, 1), (1, 2), (3, 4)]


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("size", SIZES)
def test_transfers_are_linear_interpolation_and_its_transpose(target, dtype, size):
    fine = torch.rand(2, 3, 4, *size, dtype=dtype)[:, :, :2]
    coarse, (down, across) = torch.randn(coarse_shape(fine), dtype=dtype), map(hats, size)
    restricted = performed(target, Restriction, torch.full_like(coarse, NAN), fine)
    torch.testing.assert_close(restricted, (down.T @ fine.double() @ across).to(dtype))
    added = performed(target, Prolongation, fine.contiguous(), coarse, False, True)
    torch.testing.assert_close(added, fine + (down @ coarse.double() @ across.T).to(dtype))
    tiles = performed(target, Restriction, fine.new_empty(coarse_shape(fine, 4)), fine, True)
    pooled = torch.nn.functional.avg_pool2d(
        fine.flatten(0, 1), 4, ceil_mode=True, divisor_override=1
    )
    torch.testing.assert_close(tiles.flatten(0, 1), pooled)


@pytest.mark.parametrize("size", SIZES[:2])
def test_prolongation_keeps_a_ramp_up_to_the_border(target, size):
    def ramp(sides, spacing):
        y, x = (spacing * (torch.arange(side) - (side - 1) / 2) for side in sides)
        return (7 * y[:, None] - 3 * x)[None, None, None]

    fine = torch.full((1, 1, 1, *size), NAN)
    found = performed(target, Prolongation, fine, ramp(coarse_shape(fine)[3:], 2))
    torch.testing.assert_close(found, ramp(size, 1))


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("kept", [0, 1])
def test_transfers_keep_an_axis_that_has_one_size(target, size, kept):
    down, across = (torch.eye(n) if k == kept else hats(n).float() for k, n in enumerate(size))
    fine, coarse = torch.rand(2, 1, 3, *size), torch.randn(2, 1, 3, down.shape[1], across.shape[1])
    restricted = performed(target, Restriction, torch.full_like(coarse, NAN), fine)
    torch.testing.assert_close(restricted, down.T @ fine @ across)
    added = performed(target, Prolongation, fine.clone(), coarse, False, True)
    torch.testing.assert_close(added, fine + down @ coarse @ across.T)


@pytest.mark.parametrize("size", SIZES)
def test_prolongation_with_holes_commutes_with_turns_and_mirrors(target, size):
    def prolonged(coarse, like):
        return performed(target, Prolongation, like.new_empty(like.shape), coarse.contiguous())

    fine = torch.empty(1, 1, 4, *size, dtype=torch.float64)
    coarse = torch.randn(coarse_shape(fine)).double()
    torch.testing.assert_close(
        prolonged(quarter_turn(coarse), quarter_turn(fine)), quarter_turn(prolonged(coarse, fine))
    )
    coarse[torch.rand(coarse.shape) < 0.2] = -INF
    found = prolonged(coarse, fine)
    torch.testing.assert_close(prolonged(mirror(coarse), fine), mirror(found))
    Prolongation(fine, coarse).reference()
    torch.testing.assert_close(found, fine)


FIELDS = torch.zeros(2, 3, 2, 4, 6)


@pytest.mark.parametrize(
    ("operation", "complaint"),
    [
        (Cellwise(formulas.same, FIELDS, (FIELDS.double(),)), "one type"),
        (Cellwise(formulas.same, FIELDS.half(), (1.0,)), "float32 or float64"),
        (Cellwise(formulas.same, FIELDS, (FIELDS[:, :2],)), "do not broadcast"),
        (Cellwise(formulas.same, FIELDS[:1], (FIELDS,)), "over the members or over the cells"),
        (Cellwise(formulas.same, FIELDS.mT, (1.0,)), "dense"),
        (Cellwise(formulas.same, FIELDS[0], (1.0,)), "must be .problems"),
        (Cellwise(formulas.product, FIELDS, (FIELDS,)), "number of arguments"),
        (Cellwise(math.sin, FIELDS, (FIELDS,)), "no native formula named sin"),
        (Restriction(FIELDS, FIELDS, pools=True), "does not suit"),
        (Prolongation(FIELDS, FIELDS[:1]), "same problems"),
    ],
)
def test_the_native_binding_refuses_operands_that_do_not_fit(operation, complaint):
    with pytest.raises(ValueError, match=complaint):
        backends.load("cpu", FIELDS.device).perform(operation)
