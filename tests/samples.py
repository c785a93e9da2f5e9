"""Inputs and comparisons that several test files use."""

import contextlib
import logging
import math
from unittest import mock

import pytest
import torch
from basics import normalised

import se2cuda
from se2cuda import geometry
from se2cuda.engine.spares import SHARED

DTYPES = [torch.float32, torch.float64]


def skip_without_codecs(method):
    """Skip the test if imagecodecs is absent, and a TIFF is to be stored in a way that needs it."""
    if method in ("lzw", "tiff_lzw", "zstd", "jpeg", "predictor"):
        pytest.importorskip("imagecodecs")


@contextlib.contextmanager
def tracing():
    """Gives the list of the entries that the solvers log, on any grid."""
    logger, entries, handler = logging.getLogger("se2cuda.solvers"), [], logging.Handler()
    handler.emit, level = lambda record: entries.append(record.entry), logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.DEBUG)
    try:
        yield entries
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


class Plain(se2cuda.Kernel):
    """Another kernel's sums as a user's, so that a solve takes no level, stencil, fold or box."""

    def __init__(self, kernel):
        super().__init__(kernel.eps)
        self.kernel = kernel

    def log_apply(self, f, adjoint=False):
        return self.kernel.log_apply(f, adjoint=adjoint)


def measures(*shape, dtype=torch.float64):
    """Random, with about a third of the cells empty."""
    masses = (torch.rand(shape, dtype=torch.float64) - 0.33).clamp_min(0)
    masses[..., 0, 0, 0] += 0.01
    return normalised(masses).to(dtype)


def diracs(shape, *cells, dtype=torch.float32):
    masses = torch.zeros(len(cells), *shape, dtype=dtype)
    for mass, cell in zip(masses, cells, strict=True):
        mass[cell] = 1
    return masses


@contextlib.contextmanager
def no_earlier_solves():
    """Within this block, launches are recorded anew, and after it they are gone."""
    with mock.patch.object(SHARED, "_idle", {}):
        yield


def blobs(distance, width=40, dtype=torch.float32):
    """Two bumps on a faint ground, this far apart along a strip of the plane."""
    x = torch.arange(width, dtype=dtype)
    bumps = torch.stack([(-((x - c) ** 2) / 8).exp() + 1e-3 for c in (4, 4 + distance)])
    return normalised(bumps[:, None, None].expand(2, 1, 5, width))


def scattered(count, shape):
    """Two measures, each on this many random cells."""
    masses = torch.zeros(2, *shape)
    for flat in masses.view(2, -1):
        flat[torch.randint(len(flat), (count,))] = 0.2 + torch.rand(count)
    return normalised(masses)


def islands(count, shape):
    """Two measures, each on this many random squares of 5 x 5 cells."""
    return normalised(torch.nn.functional.max_pool2d(scattered(count, shape), 5, 1, 2))


def assert_logs_agree(found, exact, given):
    """To rounding: of the answer, of the inputs that can have fed it, and of the sum itself."""
    eps = torch.finfo(found.dtype).eps
    found, given = found.double().cpu(), given.double().cpu()
    assert torch.equal(found == -math.inf, exact == -math.inf)
    scale = exact.abs().maximum(given.amax().abs()).nan_to_num(posinf=0)
    error = (found - exact).masked_fill(exact == -math.inf, 0).abs()
    assert (error <= eps * (96 + 24 * scale)).all(), (error / (eps * (96 + 24 * scale))).max()


def pose_costs(poses, others, metric):
    """Return the squared distances [m, n] in float64, by way of the group's own product."""
    relative = geometry.product(geometry.inverse(poses.double())[:, None], others.double())
    weights = torch.as_tensor(metric, dtype=torch.float64)
    return (weights * geometry.half_angle_coordinates(relative)).square().sum(2)


def quarter_turn(field):
    """The left action of a turn from +x to +y."""
    return field.rot90(-1, (-2, -1)).roll(field.shape[-3] // 4, -3)


def mirror(field):
    """y to -y, and so theta to -theta."""
    return field.flip(-3, -2).roll(1, -3)


def layer_arguments(window, orientations=4):
    """For each of LieTorch's layers on two channels. Lifts take images, and the rest fields."""
    windowed = (
        "ConvectionDilationPdeM2 ConvectionErosionPdeM2 DiffusionM2 FractionalDilationM2 "
        "FractionalDilationM2NonDiag FractionalErosionM2 FractionalErosionM2NonDiag "
        "LinearConvolutionM2 MorphologicalConvolutionM2"
    )
    pdes = [f"{terms}PdeLayerM2" for terms in ("CDDE", "CDE", "CDS", "DDE", "DE", "DS")]
    return {
        **dict.fromkeys(windowed.split(), (2, window)),
        **dict.fromkeys([*pdes, "CDEPdeLayerM2NonDiag"], (2, 3, window)),
        "AnisotropicDilatedProjectM2": (),
        "ConvM2Cartesian": (2, 3, orientations, 3),
        "ConvectionM2": (2,),
        "LiftM2Cakewavelets": (2, orientations),
        "LiftM2Cartesian": (2, 3, orientations, 3),
        "LinearM2": (2, 3),
        "MaxProjectM2": (),
        "ReflectionPadM2": (2,),
        "SpatialResampleM2": (None, 1.5),
        "SumProjectM2": (),
    }
