"""The work that is timed, and how each answer is judged."""

import dense
import torch
from basics import digits, l1, lifted, normalised
from harness import Case
from workloads import KERNEL, doodles, enlarged_digits, potentials, waves

import se2cuda
from se2cuda import GibbsKernel
from se2cuda.compat.pot import convolutional_barycenter2d

FLOW = {"energy": se2cuda.PorousMedium(2), "tau": 20.0, "steps": 3}


def dense_sums(case, f):
    """The worst error at random cells and two corners, against sums from the definitions."""
    flat, size = f[[0, -1]].double().flatten(1), f[0].numel()
    cells = torch.cat([torch.tensor([0, size - 1]), torch.randint(size, (min(30, 2**22 // size),))])
    logs = flat if case.work == "log_apply" else flat.log()
    exact = torch.cat(
        [
            (dense.log_kernel(case.kernel, f.shape, cell).T + logs).logsumexp(1, True)
            for cell in cells.split(1)
        ],
        1,
    )

    def error(found):
        found = found[[0, -1]].flatten(1)[:, cells].double()
        if case.work == "log_apply":  # relative to the size of the logs, as their own rounding is
            return ((found - exact).abs().max() / exact.abs().max()).item()
        return (found.log() - exact).abs().max().item()

    return error


def solve(case, given, kernel, tol):
    """se2cuda's answer to a solver's case."""
    if case.work == "distance":
        return se2cuda.sinkhorn(*given, kernel, tol=tol).value
    if case.work == "flow":
        return se2cuda.gradient_flow(given, kernel, tol=tol, **FLOW).measures[-1]
    if case.work == "plane distance":
        return se2cuda.sinkhorn(*given[:, None], kernel, tol=tol).value_linear
    if case.work == "plane debiased":  # a deconvolution, which takes very long to go any further
        return se2cuda.barycenter(given[:, None], kernel, tol=max(tol, 2e-4), debias=True).measure[
            0
        ]
    if case.work == "plane":
        return convolutional_barycenter2d(given, kernel.eps, stopThr=tol / 10)
    return se2cuda.barycenter(given, kernel, tol=tol).measure


def tighter_solve(case, given):
    """The relative L1 distance from a solve whose true residual is 30 times smaller."""
    exact = solve(case, given, case.kernel, 3e-5)
    return lambda found: l1(found, exact) / exact.abs().sum().item()


def convolutions(name, shape, kernel=KERNEL, dtype=torch.float32, **options):
    name = f"{name}, {' x '.join(map(str, shape))}"
    tolerance = 100 * torch.finfo(dtype).eps
    yield Case(
        "apply",
        name,
        kernel,
        lambda: torch.rand(shape, dtype=dtype) + 0.1,
        dense_sums,
        tolerance,
        **options,
    )
    few = max(shape[0] // 8, 1), *shape[1:]  # the log domain costs far more for each
    name = name.replace(f", {shape[0]} x", f", {few[0]} x")
    yield Case(
        "log_apply", name, kernel, lambda: waves(few).to(dtype), dense_sums, tolerance, **options
    )


def solves(work, name, make_input, kernel=KERNEL, **options):
    yield Case(work, name, kernel, make_input, tighter_solve, 5e-3, **options)


def on_the_plane(side):
    """A faint ground, since neither multiscale peer takes empty cells. They stop by other rules.

    A debiased answer goes on sharpening as tol falls, so all are some way from the tighter one.
    """
    name, options = f"{side} x {side}", {"side": side, "tolerance_of_peers": 0.5}

    def images():
        return normalised(enlarged_digits(side)[:, None] + 1e-6 / side**2)[:, 0]

    yield from solves("plane distance", name, images, GibbsKernel(0.5), **options)
    yield Case(
        "plane debiased",
        name,
        GibbsKernel(8.0),
        lambda: images().float(),
        tighter_solve,
        0.2,
        **options,
    )


BASE = (16, 16, 64, 64)
CASES = [
    *convolutions("size", (64, 16, 28, 28), quick=True),
    *convolutions("size", BASE, quick=True),
    *convolutions("size", (16, 16, 61, 67)),
    *convolutions("size", (4, 16, 128, 128)),
    *convolutions("size", (1, 16, 512, 512)),
    *convolutions("batch", (1, 16, 28, 28)),
    *convolutions("batch", (256, 16, 28, 28)),
    *convolutions("orientations", (16, 8, 64, 64)),
    *convolutions("orientations", (16, 32, 64, 64)),
    *convolutions("eps 0.5", BASE, GibbsKernel(0.5, (1, 1.5, 3))),
    *convolutions("eps 8", (4, 16, 128, 128), GibbsKernel(8, (1, 1.5, 6))),
    *convolutions("eps 32", (4, 16, 128, 128), GibbsKernel(32, (1, 1.5, 12))),
    *convolutions("eps 128", (4, 16, 128, 128), GibbsKernel(128, (1, 1.5, 24)), quick=True),
    *convolutions("anisotropy 5", BASE, GibbsKernel(4, (1, 5, 3))),
    *convolutions("anisotropy 5, eps 128", (4, 16, 128, 128), GibbsKernel(128, (1, 5, 24))),
    *convolutions("anisotropy 30", BASE, GibbsKernel(2, (1, 30, 3))),
    *convolutions("float64", BASE, dtype=torch.float64),
    *convolutions("one thread", BASE, threads=1),
    *convolutions("logarithmic", BASE, GibbsKernel(2, (1, 1.5, 3), distance="logarithmic")),
    Case("log_apply", "real potentials, 2 x 16 x 64 x 64", KERNEL, potentials, dense_sums, 1.2e-5),
    *solves("distance", "two digits", lambda: lifted(digits(2, 2)), quick=True),
    *solves("distance", "two drawings", doodles),
    *solves("barycenter", "8 digits", lambda: lifted(digits(2, 8)), quick=True),
    *solves("barycenter", "64 digits", lambda: lifted(digits(2, 64))),
    *solves("barycenter", "two drawings", doodles),
    *solves("flow", "a digit", lambda: lifted(digits(2, 1))[0], quick=True),
    *solves("flow", "a drawing", lambda: doodles()[0]),
    *solves("plane", "64 x 64", lambda: enlarged_digits(64), GibbsKernel(4e-3), quick=True),
    *solves("plane", "256 x 256", lambda: enlarged_digits(256), GibbsKernel(4e-3)),
    *solves("plane", "512 x 512", lambda: enlarged_digits(512), GibbsKernel(4e-3)),
    *solves("plane", "64 x 64, reg 2e-4", lambda: enlarged_digits(64), GibbsKernel(2e-4)),
    *on_the_plane(128),
    *on_the_plane(256),
]
