"""The `se2cuda` command. Its arguments are parsed in `_se2cuda_command`, which needs no torch."""

from _se2cuda_command import main

__all__ = ["main"]
