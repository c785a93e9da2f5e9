"""Prints the resources of each GPU kernel as a table, and fails if any uses local memory."""

import argparse
import sys
from importlib.util import find_spec
from pathlib import Path

from binaries import ARCHITECTURES, DETAILED, Build, read_module
from triton_builds import AMD, compile_all, compile_for_amd

SHOWN = (75, DETAILED, 90)
PLAIN_SHARED_LIMIT = 48 * 1024  # what every architecture gives a block
AMD_SHARED_LIMIT = 64 * 1024


def _span(values: list[int]) -> str:
    return f"{min(values)}" if min(values) == max(values) else f"{min(values)}-{max(values)}"


def print_table(title: str, builds: list[Build]) -> None:
    shown = [a for a in SHOWN if any(build.architecture == a for build in builds)]
    listed = ", ".join(f"sm_{a}" for a in shown)
    print(f"| {title} | registers | shared KB | occupancy on {listed} | FMAs in the hot loop |")
    print("| --- | --- | --- | --- | --- |")
    for name in sorted({build.name for build in builds}):
        own = {build.architecture: build for build in builds if build.name == name}
        share = own[DETAILED].fma_share if DETAILED in own else None
        cells = [
            f"`{name}`",
            _span([build.registers for build in own.values()]),
            _span([-(-build.shared // 1024) for build in own.values()]),
            ", ".join(f"{own[a].occupancy():.0%}" if a in own else "-" for a in shown),
            f"{share:.0%}" if share else "",
        ]
        print(f"| {' | '.join(cells)} |")
    print()


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--triton",
        type=int,
        nargs="*",
        default=list(ARCHITECTURES),
        metavar="SM",
        help="the architectures to compile the Triton kernels for",
    )
    parser.add_argument(
        "--old-triton",
        action="store_true",
        help="only Triton, whose older releases may spill in float64",
    )
    options = parser.parse_args()
    builds = []
    module = None if options.old_triton else find_spec("se2cuda._cuda")
    if module and module.origin:
        builds = read_module(Path(module.origin))
        print_table("CUDA kernel", builds)
    elif not options.old_triton:
        print("The CUDA module was not built, since no nvcc was found.\n")
    if compiled := compile_all(options.triton):
        print_table("Triton kernel", compiled)
    builds += compiled
    if compiled and not options.old_triton:
        if (shared := max(compile_for_amd())) > AMD_SHARED_LIMIT:
            sys.exit(f"a kernel needs {shared} bytes of shared memory on {AMD.arch}")
        print(f"The Triton kernels compile for {AMD.arch}.")
    excused = [b for b in builds if options.old_triton and b.name.endswith("<double>")]
    faults = [b for b in builds if (b.local and b not in excused) or b.shared > PLAIN_SHARED_LIMIT]
    for b in faults:
        print(f"{b.name} on sm_{b.architecture}: {b.local} bytes local, {b.shared} shared")
    print(f"binaries: {len(builds) - len(faults)} passed, {len(faults)} failed")
    return int(bool(faults) or not builds)


if __name__ == "__main__":
    sys.exit(main())
