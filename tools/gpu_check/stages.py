"""What each stage runs, on a GPU and in a rehearsal. They stand in order of worth."""

from typing import NamedTuple

from gpu_check.machine import ROOT, cores


class Session(NamedTuple):
    """One run of pytest."""

    arguments: tuple[str, ...]
    processes: int = 1  # that share its tests; nothing that is timed may have company
    keeps_figures: bool = True


class Stage(NamedTuple):
    limit: int  # in seconds
    sessions: list[Session]
    rehearsal: list[Session]


def _first_checks(name: str) -> Session:
    path = ROOT / "tools/gpu_check/first_checks.py"
    return Session((str(path), "-k", name), 3 if name == "sanitizer" else 1)


def _bench(marks: str, *options: str) -> Session:
    # In order of worth. The paper's untuned loop would take minutes, and the tuned one beats it.
    files = ("contenders", "paths", "layers", "sets", "volumes", "sizes", "launches")
    paths = (str(ROOT / f"bench/bench_{name}.py") for name in files)
    plain = "-p", "pytest_benchmark.plugin", "--benchmark-quiet", "--no-report"
    return Session((*paths, "-m", marks, "-k", "not paper", *plain, *options))


def _timed_then_profiled(timed: str, profiled: str, *options: str) -> list[Session]:
    """Return a session for each, since a profiler leaves all later launches slower."""
    return [_bench(timed, *options), _bench(profiled, "--launches", *options)]


def _tests(path: str, *options: str) -> Session:
    return Session((str(ROOT / path), *options), min(cores(), 4))


ON_GPU, ON_CPU = ("--device=cuda",), ("--device=cpu", "--small")
SMALL, LARGE = "solves and not large", "solves and large"
DOCTOR, SANITIZER = _first_checks("doctor or demo"), _first_checks("sanitizer")
# Those branches of the benchmarks that only a GPU takes, on a simulated one.
SIMULATED_BENCH = _bench(
    f"{SMALL} or overheads", "-p", "pretend_gpu", "--device=pretend:0", "--small"
)._replace(processes=min(cores(), 4), keeps_figures=False)

STAGES = {
    "doctor": Stage(
        360,
        [DOCTOR],
        [DOCTOR, _tests("tests/backends/test_ptx.py", "-k", "every_cuda or every_triton and 90")],
    ),
    "sanitizer": Stage(180, [SANITIZER], [SANITIZER]),
    "solves": Stage(
        420,
        _timed_then_profiled(SMALL, SMALL, *ON_GPU) + _timed_then_profiled(LARGE, LARGE, *ON_GPU),
        _timed_then_profiled(SMALL, SMALL, *ON_CPU),
    ),
    "launches": Stage(
        180,
        _timed_then_profiled("overheads", "tilings", *ON_GPU),
        _timed_then_profiled("overheads", "tilings", *ON_CPU),
    ),
    "tests": Stage(
        420,
        [_tests("tests", "-m", "gpu")],
        [
            _tests("tests", "-m", "gpu", "--pretend-gpu"),
            _tests("tests/backends/test_gpu.py", "-k", "emulated"),
            SIMULATED_BENCH,
        ],
    ),
}
