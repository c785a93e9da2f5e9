"""Every backend's general group convolution against the dense matrix."""

import dense
import pytest
import torch
from samples import DTYPES, mirror, quarter_turn

import se2cuda

CASES = [
    ((8, 7, 9), (3, 5, 3)),
    ((5, 3, 20), (5, 3, 5)),
    ((3, 4, 2), (7, 7, 9)),  # wider than the grid, and wrapping round the orientations
    ((12, 2, 3), (11, 1, 3)),
    ((1, 37, 11), (1, 5, 3)),
    ((1, 3, 12), (1, 5, 3)),
    ((2, 1, 1), (1, 1, 1)),
]


@pytest.mark.parametrize(("shape", "size"), CASES)
@pytest.mark.parametrize("adjoint", [False, True])
@pytest.mark.parametrize("dtype", DTYPES)
def test_values_and_gradients(target, shape, size, adjoint, dtype):
    f, weights = torch.randn(2, 2, 2, *shape, dtype=dtype)
    inputs = f.requires_grad_(), torch.randn(2, *size, dtype=dtype, requires_grad=True)
    matrices = torch.stack([dense.convolution_matrix(kernel, shape) for kernel in inputs[1]])
    matrices = matrices.mT if adjoint else matrices
    exact = torch.einsum("cgh,bch->bcg", matrices, f.double().flatten(2)).view(f.shape).to(dtype)
    found = se2cuda.group_convolution(*map(target, inputs), adjoint=adjoint, backend=target.name)

    results = [(y, *torch.autograd.grad(y, inputs, weights)) for y in (found.cpu(), exact)]
    for ours, theirs in zip(*results, strict=True):
        assert (ours - theirs).abs().max() <= 100 * torch.finfo(dtype).eps * theirs.abs().max()


@pytest.mark.parametrize("flaw", [0, 0.5])
def test_a_bank_that_is_even_or_nearly(target, flaw):
    f, bank = torch.randn(1, 2, 6, 21).double(), torch.randn(1, 2, 1, 3, 5).double()
    bank = bank + bank.flip(3, 4)
    bank[0, 1, 0, 1, 1] += flaw
    found = torch.ops.se2cuda.group_conv(target(f), target(bank), target.name).cpu()
    kernel = bank[0, :, 0].flip(1, 2)[:, None]
    torch.testing.assert_close(found, torch.conv2d(f, kernel, padding=(1, 2), groups=2))


def test_bank_gradient_on_a_large_grid_and_batch(target):
    """The output is linear in the bank, so <g, conv(f, bank)> = <gradient, bank>."""
    f, g = target(torch.randn(2, 5, 2, 45, 70, dtype=torch.float64))
    bank = target(torch.randn(1, 2, 1, 3, 5, dtype=torch.float64))
    gradient = torch.ops.se2cuda.group_conv_bank_gradient(f, g, bank.shape, target.name)
    output = torch.ops.se2cuda.group_conv(f, bank, target.name)
    kernel = bank[0, :, 0].flip(1, 2)[:, None]
    torch.testing.assert_close(output, torch.conv2d(f, kernel, padding=(1, 2), groups=2))
    torch.testing.assert_close((gradient * bank).sum(), (output * g).sum())


def test_equivariance(target):
    f, kernel = target(torch.randn(8, 6, 7).double()), target(torch.randn(3, 3, 5).double())

    def convolve(field, weights=kernel):
        return se2cuda.group_convolution(field, weights, backend=target.name)

    torch.testing.assert_close(convolve(quarter_turn(f)), quarter_turn(convolve(f)))
    torch.testing.assert_close(convolve(mirror(f), kernel.flip(0, 1)), mirror(convolve(f)))


def test_empty_batch(target):
    kernel = target(torch.ones(1, 3, 3)).requires_grad_()
    found = se2cuda.group_convolution(target(torch.ones(0, 4, 5, 5)), kernel, backend=target.name)
    assert found.shape == (0, 4, 5, 5)
    assert not torch.autograd.grad(found.sum(), kernel)[0].any()


@pytest.mark.parametrize("orientations", [1, 5, 16])
def test_turning_keeps_a_unit_weight_and_the_sum_of_any(orientations):
    f, kernel = torch.rand(orientations, 6, 7).double(), torch.rand(3, 3, 5).double()
    assert torch.equal(se2cuda.group_convolution(f, torch.ones(1, 1, 1)), f)
    found = se2cuda.group_convolution(torch.nn.functional.pad(f, [3] * 4), kernel)
    torch.testing.assert_close(found.sum(), f.sum() * kernel.sum())
