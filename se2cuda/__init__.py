"""Optimal transport on SE(2), the group of positions and orientations."""

from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING

from se2cuda import _stored, geometry
from se2cuda.backends import describe_backend
from se2cuda.images.barycenter import image_barycenter
from se2cuda.images.completion import complete_lines
from se2cuda.images.divergences import pairwise_divergences
from se2cuda.images.loss import SinkhornLoss
from se2cuda.kernels.base import Kernel
from se2cuda.kernels.belief import Belief
from se2cuda.kernels.convolution import group_convolution
from se2cuda.kernels.gibbs import GibbsKernel
from se2cuda.kernels.heat import HeatKernel
from se2cuda.kernels.morphology import group_dilation, group_erosion
from se2cuda.kernels.motion import motion_update
from se2cuda.kernels.pose_set import PoseSet
from se2cuda.kernels.volume import VolumeKernel
from se2cuda.lifting.ink import lift_ink
from se2cuda.lifting.inverse import invert_score, score_stability
from se2cuda.lifting.poses import lift_poses, sample_poses
from se2cuda.lifting.scores import lift_image, project
from se2cuda.lifting.vectors import lift_vectors, project_vectors
from se2cuda.paths.bridge import bridge
from se2cuda.paths.kernel import PathKernel
from se2cuda.paths.results import BridgeResult
from se2cuda.solvers.barycenter import BarycenterResult, barycenter
from se2cuda.solvers.energies import (
    DensityCap,
    Energy,
    Entropy,
    PorousMedium,
    Potential,
    ProximalMap,
)
from se2cuda.solvers.flow import FlowResult, FlowStep, flow_steps, gradient_flow, jko_step
from se2cuda.solvers.job import ConvergenceWarning
from se2cuda.solvers.results import SinkhornResult
from se2cuda.solvers.set_results import PoseSetResult
from se2cuda.solvers.sinkhorn import sinkhorn, sinkhorn_divergence
from se2cuda.solvers.transport_cost import TransportCostResult, transport_cost

if TYPE_CHECKING:
    from se2cuda import io

__version__ = "0.1.0"

__all__ = [
    "BarycenterResult",
    "Belief",
    "BridgeResult",
    "ConvergenceWarning",
    "DensityCap",
    "Energy",
    "Entropy",
    "FlowResult",
    "FlowStep",
    "GibbsKernel",
    "HeatKernel",
    "Kernel",
    "PathKernel",
    "PorousMedium",
    "PoseSet",
    "PoseSetResult",
    "Potential",
    "ProximalMap",
    "SinkhornLoss",
    "SinkhornResult",
    "TransportCostResult",
    "VolumeKernel",
    "barycenter",
    "bridge",
    "complete_lines",
    "describe_backend",
    "flow_steps",
    "geometry",
    "gradient_flow",
    "group_convolution",
    "group_dilation",
    "group_erosion",
    "image_barycenter",
    "invert_score",
    "io",
    "jko_step",
    "lift_image",
    "lift_ink",
    "lift_poses",
    "lift_vectors",
    "motion_update",
    "pairwise_divergences",
    "project",
    "project_vectors",
    "sample_poses",
    "score_stability",
    "sinkhorn",
    "sinkhorn_divergence",
    "transport_cost",
]

_stored.register_names()

if not TYPE_CHECKING:

    def __getattr__(name: str) -> ModuleType:
        """Load the readers of files, and the libraries under them, when they are first used."""
        if name != "io":
            raise AttributeError(f"module 'se2cuda' has no attribute {name!r}")
        return import_module("se2cuda.io")
