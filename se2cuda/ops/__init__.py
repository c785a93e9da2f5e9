"""The `torch.ops.se2cuda` operators, each with its rules for autograd and the other transforms.

Fields are [..., N, H, W], float32 or float64, with any strides. `weights` is the metric over
sqrt(eps), per pixel and per radian. Every rule is written in these operators, so derivatives of any
order work, in both modes.
"""

from se2cuda.ops.convolution import (
    group_conv,
    group_conv_adjoint,
    group_conv_bank_gradient,
    reversed_taps,
)
from se2cuda.ops.morphology import min_plus
from se2cuda.ops.operands import as_batch
from se2cuda.ops.smoothing import (
    gibbs,
    gibbs_apply,
    gibbs_log_apply,
    gibbs_transport,
    signed_transport,
    table_log_apply,
    table_transport,
    volume_apply,
    volume_log_apply,
    volume_transport,
)

__all__ = [
    "as_batch",
    "gibbs",
    "gibbs_apply",
    "gibbs_log_apply",
    "gibbs_transport",
    "group_conv",
    "group_conv_adjoint",
    "group_conv_bank_gradient",
    "min_plus",
    "reversed_taps",
    "signed_transport",
    "table_log_apply",
    "table_transport",
    "volume_apply",
    "volume_log_apply",
    "volume_transport",
]
