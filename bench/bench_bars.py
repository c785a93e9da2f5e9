"""The headline ratios. Each job is timed in turn with its baseline, so that drift cancels."""

import baselines
import pytest
import torch
from baselines import UNIT, channels_last
from basics import digits, l1, lifted
from cases import dense_sums
from harness import Case
from peers import lietorch_m2
from workloads import KERNEL, enlarged_digits, masks_and_guesses, potentials, waves

import se2cuda
from se2cuda.compat import lietorch, pot


def error_of_log_apply(f):
    return dense_sums(Case("log_apply", "", KERNEL, None, None, 0), f)(KERNEL.log_apply(f))


@pytest.mark.quick
@pytest.mark.parametrize(("batch", "side"), [(64, 28), (16, 64)])
def test_apply(against, batch, side):
    f = torch.rand(batch, 16, side, side) + 0.1
    window, theirs = baselines.conv2d(KERNEL, 5, f), channels_last(f)
    assert (KERNEL.apply(f) / window(theirs) - 1).abs().max() < 1e-5
    against(lambda: KERNEL.apply(f), lambda: window(theirs), "conv2d 11 x 11", 31)


def test_wide_apply(against):
    kernel, f = se2cuda.GibbsKernel(128, (1, 1.5, 24)), torch.rand(4, 16, 128, 128) + 0.1
    fft = baselines.by_fft(kernel, 48, f)
    assert (kernel.apply(f) / fft(f) - 1).abs().max() < 2e-5
    against(lambda: kernel.apply(f), lambda: fft(f), "FFT")


def test_log_apply(against, sixteen_units):
    f = potentials()
    assert error_of_log_apply(f) < 1e-6
    against(lambda: KERNEL.log_apply(f), sixteen_units, UNIT, 31, 16 / len(f))


def test_log_apply_on_16_times_the_pixels(against):
    small, large = (waves((1, 16, side, side)).float() for side in (64, 256))
    found = against(lambda: KERNEL.log_apply(large), lambda: KERNEL.log_apply(small), "64 x 64")
    assert (found[..., :40, :40] - KERNEL.log_apply(small)[..., :40, :40]).abs().max() < 1e-4


@pytest.mark.parametrize("ours", ["folded", "on all orientations"])
def test_64_digits(against, ours):
    """The loop gets the smallest window with which it still reaches our answer."""
    measures = lifted(digits(2, 64))
    if ours != "folded":  # a change in the last bits hides the symmetry
        measures[:, 0] *= 1 + 1e-6
    right = se2cuda.barycenter(measures, KERNEL, tol=1e-4).measure

    def loop(radius):
        return baselines.papers_barycenter(KERNEL, measures, radius=radius)

    radius = 7
    while l1(loop(radius - 1), right) < 3e-3:
        radius -= 1
    name = f"the paper's loop on conv2d, {2 * radius + 1} x {2 * radius + 1}"
    result = against(lambda: se2cuda.barycenter(measures, KERNEL), lambda: loop(radius), name, 3)
    assert result.converged and l1(result.measure, right) < 3e-3


def test_loss_and_gradient_of_32_pairs_of_digits(against, sixteen_units):
    x, y, loss = digits(3, 32).requires_grad_(), digits(8, 32), se2cuda.SinkhornLoss()
    (gradient,) = against(
        lambda: torch.autograd.grad(loss(x, y).sum(), x), sixteen_units, UNIT, 3, 16
    )
    assert loss(x - gradient / gradient.abs().max(), y).sum() < loss(x, y).sum()


@pytest.mark.parametrize("side", [64, 256])
@pytest.mark.parametrize("lift", ["ink", "score"])
def test_loss_and_gradient_of_4_masks(against, benchmark, note, sixteen_units, lift, side):
    (masks, x), loss = masks_and_guesses(side), se2cuda.SinkhornLoss(lift=lift, marginal_penalty=10)
    x.requires_grad_()
    (gradient,) = against(
        lambda: torch.autograd.grad(loss(x, masks).sum(), x), sixteen_units, UNIT, 5, 16
    )
    assert loss(x - 1e-3 * gradient.sign(), masks).sum() < loss(x, masks).sum()
    if benchmark.stats:
        note(f"{benchmark.stats.stats.median:.2f} s")


@pytest.mark.parametrize("passes", ["forward", "and backward"])
@pytest.mark.parametrize(
    ("channels", "size"), [(1, (7, 11, 11)), (16, (5, 5, 5))], ids=["7x11x11", "5x5x5"]
)
def test_lietorch(against, channels, size, passes):
    f = torch.randn(64 // channels, channels, 16, 28, 28, requires_grad=True)
    kernel = torch.randn(channels, *size, requires_grad=True)

    def run(library):
        output = library.linear_convolution_m2(f, kernel)
        return output if passes == "forward" else torch.autograd.grad(output, (f, kernel), f)[1]

    theirs = run(lietorch_m2())
    assert (run(lietorch) - theirs).abs().max() < 1e-4 * theirs.abs().max()
    against(
        lambda: run(lietorch),
        lambda: run(lietorch_m2()),
        "LieTorch",
        9 if passes == "forward" else 3,
    )


@pytest.mark.parametrize(("side", "reg"), [(64, 4e-3), (256, 4e-3), (64, 4e-2)])
def test_debiased_pot(against, side, reg):
    theirs, images = (
        pytest.importorskip("ot").bregman.convolutional_barycenter2d_debiased,
        enlarged_digits(side),
    )
    ours, answers = pot.convolutional_barycenter2d_debiased, []
    found = against(
        lambda: ours(images, reg), lambda: answers.append(theirs(images, reg)), "POT", 3
    )
    assert l1(found, answers[0]) < (0.05 if reg < 0.01 else 0.3)  # POT stops further from the limit


def test_scipy_against_its_dense_matrix(against):
    from se2cuda.compat.scipy import kernel_operator

    grid = (16, 20, 20)
    ours, matrix = kernel_operator(KERNEL, grid), (-KERNEL.cost_matrix(grid) / KERNEL.eps).exp()
    matrix, vector = matrix.clamp_min(1e-100), torch.rand(len(matrix)).double()
    assert abs(ours @ vector.numpy() - (matrix @ vector).numpy()).max() < 1e-12
    against(lambda: ours @ vector.numpy(), lambda: matrix @ vector, "the dense matrix", 31)


@pytest.mark.parametrize("orientations", [64, 128])
def test_log_apply_on_more_orientations(against, orientations):
    many, few = (waves((1, n, 64, 64)).float() for n in (orientations, 16))
    assert error_of_log_apply(many) < 1e-6
    against(lambda: KERNEL.log_apply(many), lambda: KERNEL.log_apply(few), "16 orientations", 5)


def test_ott_against_its_dense_geometry(against):
    solve = pytest.importorskip("ott.solvers.linear").solve
    import jax
    from ott.geometry.geometry import Geometry

    from se2cuda.compat.ott import SE2Geometry

    ends = lifted(digits(2, 2)[:, ::2, ::2])
    a, b = jax.numpy.asarray(ends.flatten(1).numpy())
    costs = jax.numpy.asarray(KERNEL.cost_matrix(ends.shape[1:]).float().numpy())
    ours, theirs = SE2Geometry(KERNEL, ends.shape[1:]), Geometry(costs, epsilon=KERNEL.eps)
    cost = jax.jit(lambda geometry: solve(geometry, a, b).reg_ot_cost)
    assert float(cost(ours)) == pytest.approx(float(cost(theirs)), 1e-4)
    against(lambda: float(cost(ours)), lambda: float(cost(theirs)), "OTT on the dense matrix", 3)
