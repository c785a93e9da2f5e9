"""Reads what the compiler made of each kernel out of a binary, with cuobjdump."""

import os
import re
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import triton

TOOLS = Path(triton.__file__).parent / "backends" / "nvidia" / "bin"


class Limits(NamedTuple):
    """The limits of a multiprocessor, from the CUDA programming guide. It has 65,536 registers."""

    warps: int
    blocks: int
    shared_kb: int
    reserved_kb: int  # for each block


ARCHITECTURES = {
    75: Limits(32, 16, 64, 0),
    80: Limits(64, 32, 164, 1),
    86: Limits(48, 16, 100, 1),
    89: Limits(48, 24, 100, 1),
    90: Limits(64, 32, 228, 1),
    100: Limits(64, 32, 228, 1),
    120: Limits(48, 24, 100, 1),
}
DETAILED = 86  # disassembly is slow, so the hot loops are read on this one alone


class Build(NamedTuple):
    """One kernel for one architecture."""

    name: str
    symbol: str
    architecture: int
    registers: int
    local: int  # bytes of stack and local memory, which is where spills go
    shared: int
    threads: int
    fma_share: float | None

    def resident(self) -> int:
        """Return the blocks that a multiprocessor holds at once."""
        limits, warps = ARCHITECTURES[self.architecture], self.threads // 32
        # Registers are given out 8 to a thread, in four partitions.
        by_registers = 4 * (16384 // (-(-self.registers // 8) * 8 * 32)) // warps
        by_shared = limits.shared_kb * 1024 // max(self.shared + limits.reserved_kb * 1024, 1)
        return min(limits.blocks, limits.warps // warps, by_registers, by_shared)

    def occupancy(self) -> float:
        return self.resident() * (self.threads // 32) / ARCHITECTURES[self.architecture].warps


def _dump(*arguments: str | Path, folder: str | None = None) -> str:
    environment = {**os.environ, "NVDISASM_PATH": str(TOOLS)}
    command = [TOOLS / "cuobjdump", *arguments]
    return subprocess.check_output(
        command, text=True, cwd=folder, env=environment, stderr=subprocess.PIPE
    )


def hot_loop_share(listing: str) -> float | None:
    """The share of multiply-adds among the instructions of the hot loop.

    That is the loop with the most of them for each instruction, of those that hold at least a
    quarter as many as the loop that holds the most; instructions of inner loops do not count.
    """
    code = [
        (int(at, 16), text) for at, text in re.findall(r"/\*([0-9a-f]{4,})\*/ +(.*?);", listing)
    ]
    jumps = [(re.search(r"BRA.* 0x([0-9a-f]+)", text), at) for at, text in code]
    loops = [(int(jump[1], 16), at) for jump, at in jumps if jump and int(jump[1], 16) < at]
    counts = []
    for first, last in loops:
        inner = [(a, b) for a, b in loops if first <= a and b <= last and (a, b) != (first, last)]
        own = [
            t for at, t in code if first <= at <= last and not any(a <= at <= b for a, b in inner)
        ]
        counts.append((sum(bool(re.search(r"\b[FD]FMA|\bDMMA", text)) for text in own), len(own)))
    most = max((fmas for fmas, _ in counts), default=0)
    return max(fmas / size for fmas, size in counts if 4 * fmas >= most) if most >= 16 else None


def read_builds(cubin: Path, architecture: int) -> list[Build]:
    listings = {}
    if architecture == DETAILED:
        parts = _dump("-sass", cubin).split("Function : ")[1:]
        listings = {part.split()[0]: part for part in parts}
    threads = {
        name: int(size, 16)
        for name, size in re.findall(
            r"\n\.nv\.info\.(\S+)\n(?:(?!\n\.nv).)*?EIATTR_MAX_THREADS.*?Value:\s+(0x\w+)",
            _dump("-elf", cubin),
            re.DOTALL,
        )
    }
    usage = r"Function (\S+):\s+REG:(\d+) STACK:(\d+) SHARED:(\d+) LOCAL:(\d+)"
    return [
        Build(
            name,
            name,
            architecture,
            int(registers),
            int(stack) + int(local),
            int(shared),
            threads.get(name, 0),
            hot_loop_share(listings.get(name, "")),
        )
        for name, registers, stack, shared, local in re.findall(usage, _dump("-res-usage", cubin))
    ]


def read_ptx(module: str) -> str:
    """Return the module's PTX for the oldest architecture that has any, or an empty string."""
    architectures = re.findall(r"\.sm_(\d+)\.ptx", _dump("-lptx", module))
    if not architectures:
        return ""
    return _dump("-ptx", "-arch", f"sm_{min(architectures, key=int)}", module)


def read_module(module: Path, only: int | None = None) -> list[Build]:
    """Return its kernels for each architecture, or for only one."""
    builds = []
    with tempfile.TemporaryDirectory() as folder:
        _dump("-xelf", "all", module.resolve(), folder=folder)
        for cubin in sorted(Path(folder).glob("*.cubin")):
            architecture = int(re.findall(r"sm_(\d+)", cubin.name)[-1])
            builds += read_builds(cubin, architecture) if only in (None, architecture) else []
    if not builds:
        raise ValueError(f"{module} was not built for sm_{only}")
    names = subprocess.check_output(["c++filt", "-p", *(b.name for b in builds)], text=True)
    short = [re.sub(r"se2cuda::cuda::|Taps<\w+>", "", name) for name in names.splitlines()]
    return [build._replace(name=name) for build, name in zip(builds, short, strict=True)]
