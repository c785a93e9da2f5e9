"""The headline ratios. Each job is timed in turn with its baseline, so that drift cancels."""

import baselines
import pytest
import torch
import tuned_loop
from baselines import channels_last
from basics import digits, l1, lifted
from cases import dense_sums
from devices import beyond_the_cache
from harness import TF32_TOLERANCE, Case
from peers import lietorch_m2
from workloads import KERNEL, enlarged_digits, masks_and_guesses, potentials, waves

import se2cuda
from se2cuda.compat import lietorch, pot

TUNED = "the tuned loop"


def error_of_log_apply(f):
    return dense_sums(Case("log_apply", "", KERNEL, None, None, 0), f)(KERNEL.log_apply(f))


@pytest.mark.quick
@pytest.mark.parametrize(("batch", "side"), [(64, 28), (16, 64)])
def test_apply(against, device, tf32, batch, side):
    f = torch.rand(beyond_the_cache((batch, 16, side, side), device), device=device) + 0.1
    window, theirs = baselines.conv2d(KERNEL, 5, f), channels_last(f)
    assert (KERNEL.apply(f) / window(theirs) - 1).abs().max() < (TF32_TOLERANCE if tf32 else 1e-5)
    against(lambda: KERNEL.apply(f), lambda: window(theirs), "conv2d 11 x 11", 31, is_rival=True)


def test_wide_apply(against, device):
    kernel = se2cuda.GibbsKernel(128, (1, 1.5, 24))
    f = torch.rand(beyond_the_cache((4, 16, 128, 128), device), device=device) + 0.1
    fft = baselines.by_fft(kernel, 48, f)
    assert (kernel.apply(f) / fft(f) - 1).abs().max() < 2e-5
    against(lambda: kernel.apply(f), lambda: fft(f), "FFT", is_rival=True)


def test_log_apply(in_units, device):
    f = potentials().to(device)
    f = f.repeat(beyond_the_cache(f.shape, device)[0] // len(f), 1, 1, 1)
    assert error_of_log_apply(f) < 1e-6
    in_units(lambda: KERNEL.log_apply(f), 31, len(f), "volume")


def test_log_apply_on_16_times_the_pixels(against, device):
    small, large = (waves((1, 16, side, side)).float().to(device) for side in (64, 256))
    found = against(lambda: KERNEL.log_apply(large), lambda: KERNEL.log_apply(small), "64 x 64")
    assert (found[..., :40, :40] - KERNEL.log_apply(small)[..., :40, :40]).abs().max() < 1e-4


@pytest.mark.quick
def test_64_digits_against_the_tuned_loop(against, device, tf32):
    measures = lifted(digits(2, 64)).to(device)
    loop = tuned_loop.barycenter(KERNEL, measures)
    result = against(lambda: se2cuda.barycenter(measures, KERNEL), loop, TUNED, is_rival=True)
    assert result.converged and l1(result.measure, loop()) < 3e-3


@pytest.mark.quick
def test_two_digits_against_the_tuned_loop(against, device, tf32):
    ends = lifted(torch.cat([digits(3, 1), digits(8, 1)])).to(device)
    loop = tuned_loop.distance(KERNEL, ends)
    result = against(lambda: se2cuda.sinkhorn(*ends, KERNEL), loop, TUNED, 31, is_rival=True)
    assert result.converged and result.value.item() == pytest.approx(loop().item(), 1e-3)


def test_the_loss_against_the_tuned_loop(against, device, tf32):
    x, y = digits(3, 32).to(device).requires_grad_(), digits(8, 32).to(device)
    loss, loop = se2cuda.SinkhornLoss(KERNEL, lift="score"), tuned_loop.loss_gradient(KERNEL, x, y)
    (gradient,) = against(
        lambda: torch.autograd.grad(loss(x, y).sum(), x), loop, TUNED, 5, is_rival=True
    )
    assert l1(gradient, loop()) < 1e-2 * gradient.abs().sum()


@pytest.mark.parametrize("ours", ["folded", "on all orientations"])
def test_64_digits_against_the_papers_loop(against, device, ours):
    """The loop gets the smallest window with which it still reaches our answer."""
    measures = lifted(digits(2, 64)).to(device)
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


def test_loss_and_gradient_of_32_pairs_of_digits(in_units, device):
    x, y = digits(3, 32).to(device).requires_grad_(), digits(8, 32).to(device)
    loss = se2cuda.SinkhornLoss(lift="score")
    (gradient,) = in_units(lambda: torch.autograd.grad(loss(x, y).sum(), x), 3)
    assert loss(x - gradient / gradient.abs().max(), y).sum() < loss(x, y).sum()


@pytest.mark.parametrize("side", [64, pytest.param(256, marks=pytest.mark.large)])
@pytest.mark.parametrize("lift", ["ink", "score"])
def test_loss_and_gradient_of_4_masks(in_units, benchmark, note, device, lift, side):
    masks, x = (each.to(device) for each in masks_and_guesses(side))
    loss = se2cuda.SinkhornLoss(lift=lift, marginal_penalty=10)
    x.requires_grad_()
    (gradient,) = in_units(lambda: torch.autograd.grad(loss(x, masks).sum(), x), 5)
    assert loss(x - 1e-3 * gradient.sign(), masks).sum() < loss(x, masks).sum()
    if benchmark.stats:
        note(f"{benchmark.stats.stats.median:.2f} s")


@pytest.mark.parametrize("passes", ["forward", "and backward"])
@pytest.mark.parametrize(
    ("channels", "size"), [(1, (7, 11, 11)), (16, (5, 5, 5))], ids=["7x11x11", "5x5x5"]
)
def test_lietorch(against, device, tf32, channels, size, passes):
    shape = beyond_the_cache((64 // channels, channels, 16, 28, 28), device)
    f = torch.randn(shape, device=device, requires_grad=True)
    kernel = torch.randn(channels, *size, device=device, requires_grad=True)

    def run(library):
        output = library.linear_convolution_m2(f, kernel)
        return output if passes == "forward" else torch.autograd.grad(output, (f, kernel), f)[1]

    theirs = run(lietorch_m2())
    assert (run(lietorch) - theirs).abs().max() < (
        TF32_TOLERANCE if tf32 else 1e-4
    ) * theirs.abs().max()
    against(
        lambda: run(lietorch),
        lambda: run(lietorch_m2()),
        "LieTorch",
        9 if passes == "forward" else 3,
        is_rival=True,
    )


@pytest.mark.parametrize(("side", "reg"), [(64, 4e-3), (256, 4e-3), (64, 4e-2)])
def test_debiased_pot(against, note, device, side, reg):
    """At such a reg, POT stops long before the limit. So do we, at about the same picture."""
    theirs, images = (
        pytest.importorskip("ot").bregman.convolutional_barycenter2d_debiased,
        enlarged_digits(side).to(device),
    )
    ours, answers = pot.convolutional_barycenter2d_debiased, []
    found = against(
        lambda: ours(images, reg, numItermax=15, warn=False),
        lambda: answers.append(theirs(images, reg)),
        "POT",
        3,
        is_rival=True,
    )
    note(f"{l1(found, answers[0]):.2f} from its picture, in L1")
    assert l1(found, answers[0]) < 0.3


@pytest.mark.large
@pytest.mark.on_the_cpu
def test_debiased_pot_by_default(against):
    """Ours runs on towards the limit, and does not reach it."""
    theirs = pytest.importorskip("ot").bregman.convolutional_barycenter2d_debiased
    ours, images = pot.convolutional_barycenter2d_debiased, enlarged_digits(64)
    found = against(
        lambda: ours(images, 0.004, warn=False), lambda: theirs(images, 0.004), "POT", 3
    )
    assert found.sum().item() == pytest.approx(images[0].sum().item(), 1e-2)


@pytest.mark.on_the_cpu
def test_scipy_against_its_dense_matrix(against):
    from se2cuda.compat.scipy import kernel_operator

    grid = (16, 20, 20)
    ours, matrix = kernel_operator(KERNEL, grid), (-KERNEL.cost_matrix(grid) / KERNEL.eps).exp()
    matrix, vector = matrix.clamp_min(1e-100), torch.rand(len(matrix)).double()
    assert abs(ours @ vector.numpy() - (matrix @ vector).numpy()).max() < 1e-12
    against(lambda: ours @ vector.numpy(), lambda: matrix @ vector, "the dense matrix", 31)


@pytest.mark.parametrize("orientations", [64, 128])
def test_log_apply_on_more_orientations(against, device, orientations):
    many, few = (waves((1, n, 64, 64)).float().to(device) for n in (orientations, 16))
    assert error_of_log_apply(many) < 1e-6
    against(lambda: KERNEL.log_apply(many), lambda: KERNEL.log_apply(few), "16 orientations", 5)


@pytest.mark.on_the_cpu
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
