"""Lets `torch.load` open our objects with `weights_only`, once their public classes are allowed.

The classes here are parts of those objects. They only hold numbers and tensors.
"""

import torch

from se2cuda.geometry.hops import HopCost
from se2cuda.kernels.fused import Fused
from se2cuda.kernels.hops import Hops
from se2cuda.kernels.learnable import Learned
from se2cuda.kernels.operator import KernelOperator
from se2cuda.kernels.path_form import Paths
from se2cuda.kernels.supplied import Supplied
from se2cuda.kernels.tabulated import Tabulated
from se2cuda.solvers.bridge import _Plan
from se2cuda.solvers.energies import _Sum
from se2cuda.solvers.transport import PlanOperator

FORMS = Fused, Tabulated, Paths, Hops, HopCost, Supplied


def allow_private_parts() -> None:
    """Add the private classes that a checkpoint can name to those that torch trusts."""
    torch.serialization.add_safe_globals(
        [*FORMS, Learned, KernelOperator, PlanOperator, _Plan, _Sum]
    )
