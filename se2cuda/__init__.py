"""Optimal transport on SE(2), the group of positions and orientations."""

from se2cuda.backends import describe_backend
from se2cuda.kernels.convolution import group_convolution
from se2cuda.kernels.gibbs import GibbsKernel
from se2cuda.lifting.images import image_barycenter
from se2cuda.lifting.scores import lift_image, project
from se2cuda.solvers.barycenter import BarycenterResult, barycenter
from se2cuda.solvers.job import ConvergenceWarning

__version__ = "0.1.0"

__all__ = [
    "BarycenterResult",
    "ConvergenceWarning",
    "GibbsKernel",
    "barycenter",
    "describe_backend",
    "group_convolution",
    "image_barycenter",
    "lift_image",
    "project",
]
