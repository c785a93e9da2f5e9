"""LieTorch's layers on M2, on the native group convolutions. LieTorch is not needed.

Fields are [B, C, Or, H, W]. Arguments, state dicts, values and gradients are those of LieTorch
0.8.2, by Smets et al., whose conventions differ from ours; docs/lietorch.md lists how.
"""

from se2cuda.compat.lietorch.convection import ConvectionM2, convection_m2
from se2cuda.compat.lietorch.convolution import (
    DiffusionM2,
    LinearConvolutionM2,
    LinearM2,
    diffusion_m2,
    linear_convolution_m2,
    linear_m2,
)
from se2cuda.compat.lietorch.morphology import (
    FractionalDilationM2,
    FractionalDilationM2NonDiag,
    FractionalErosionM2,
    FractionalErosionM2NonDiag,
    MorphologicalConvolutionM2,
    fractional_dilation_m2,
    fractional_dilation_m2_nondiag,
    fractional_erosion_m2,
    fractional_erosion_m2_nondiag,
    morphological_convolution_m2,
)
from se2cuda.compat.lietorch.pde import (
    CDDEPdeLayerM2,
    CDEPdeLayerM2,
    CDEPdeLayerM2NonDiag,
    CDSPdeLayerM2,
    ConvectionDilationPdeM2,
    ConvectionErosionPdeM2,
    DDEPdeLayerM2,
    DEPdeLayerM2,
    DSPdeLayerM2,
)
from se2cuda.compat.lietorch.projection import (
    AnisotropicDilatedProjectM2,
    MaxProjectM2,
    SumProjectM2,
    anisotropic_dilated_project_m2,
    max_project_m2,
    sum_project_m2,
)
from se2cuda.compat.lietorch.resizing import ReflectionPadM2, SpatialResampleM2, reflection_pad_m2
from se2cuda.compat.lietorch.splines import (
    ConvM2Cartesian,
    LiftM2Cartesian,
    conv_m2_bspline,
    conv_m2_cartesian,
    lift_m2_bspline,
    lift_m2_cartesian,
)
from se2cuda.compat.lietorch.wavelets import (
    LiftM2Cakewavelets,
    cakewavelet_stack_fourier,
    lift_m2_cakewavelets,
)

__all__ = [
    "AnisotropicDilatedProjectM2",
    "CDDEPdeLayerM2",
    "CDEPdeLayerM2",
    "CDEPdeLayerM2NonDiag",
    "CDSPdeLayerM2",
    "ConvM2Cartesian",
    "ConvectionDilationPdeM2",
    "ConvectionErosionPdeM2",
    "ConvectionM2",
    "DDEPdeLayerM2",
    "DEPdeLayerM2",
    "DSPdeLayerM2",
    "DiffusionM2",
    "FractionalDilationM2",
    "FractionalDilationM2NonDiag",
    "FractionalErosionM2",
    "FractionalErosionM2NonDiag",
    "LiftM2Cakewavelets",
    "LiftM2Cartesian",
    "LinearConvolutionM2",
    "LinearM2",
    "MaxProjectM2",
    "MorphologicalConvolutionM2",
    "ReflectionPadM2",
    "SpatialResampleM2",
    "SumProjectM2",
    "anisotropic_dilated_project_m2",
    "cakewavelet_stack_fourier",
    "conv_m2_bspline",
    "conv_m2_cartesian",
    "convection_m2",
    "diffusion_m2",
    "fractional_dilation_m2",
    "fractional_dilation_m2_nondiag",
    "fractional_erosion_m2",
    "fractional_erosion_m2_nondiag",
    "lift_m2_bspline",
    "lift_m2_cakewavelets",
    "lift_m2_cartesian",
    "linear_convolution_m2",
    "linear_m2",
    "max_project_m2",
    "morphological_convolution_m2",
    "reflection_pad_m2",
    "sum_project_m2",
]
