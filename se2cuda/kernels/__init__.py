"""Kernels on SE(2): all that a solver knows of geometry."""
