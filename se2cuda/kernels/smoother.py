"""Transport results stored in format version 1 look for the kernel operator under this name."""

from se2cuda.kernels.operator import KernelOperator

Smoother = KernelOperator
