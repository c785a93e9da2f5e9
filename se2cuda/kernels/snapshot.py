"""Transport results stored in format version 2 look for the kernel operator under this name."""

from se2cuda.kernels.operator import KernelOperator

Snapshot = KernelOperator
