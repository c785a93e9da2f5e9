"""Builds se2cuda for the present GPU, checks and times it there, and ends with a table."""

import argparse
import importlib.util
import signal
import sys
import time
from pathlib import Path

from gpu_check import build, machine, summary
from gpu_check.processes import Runner
from gpu_check.results import Results
from gpu_check.stages import STAGES

# By the name to import, and the name to install.
NEEDED = {
    **{name: name for name in ("torch", "numpy", "scipy", "psutil", "tqdm", "pytest")},
    **{"PIL": "pillow", "pytest_benchmark": "pytest-benchmark"},
}


def parsed() -> argparse.Namespace:
    parser = argparse.ArgumentParser("gpu_check", description=__doc__)
    parser.add_argument("--device", default="cuda", help="cuda, or cpu for a rehearsal")
    parser.add_argument("--stages", default=" ".join(STAGES), help="those to run after the build")
    parser.add_argument("--limit", help="the seconds for each of those, in place of its own")
    parser.add_argument("--results", type=Path, default=Path("out/gpu-check"), help="a folder")
    parser.add_argument("--why-not", action="store_true", help="only print any cause not to start")
    options = parser.parse_args()
    options.stages = options.stages.replace(",", " ").split()
    return options


def refusal(options: argparse.Namespace) -> str:
    """Return one line that says why the check cannot start, or an empty string if it can."""
    if options.device not in ("cuda", "cpu"):
        return f"DEVICE must be cuda or cpu, not {options.device}; CUDA_VISIBLE_DEVICES picks a GPU"
    if unknown := [name for name in options.stages if name not in STAGES]:
        return f"There is no stage {unknown[0]}; STAGES may name {', '.join(STAGES)}"
    if options.limit and not (options.limit.isdecimal() and int(options.limit)):
        return f"LIMIT must be a whole number of seconds above 0, not {options.limit}"
    if any(path.is_file() for path in (options.results, *options.results.parents)):
        return f"RESULTS must be a folder, which {options.results} cannot be"
    if options.device == "cuda" and (cause := machine.why_no_gpu()):
        return f"No GPU: {cause}. `make gpu-check DEVICE=cpu` rehearses without one"
    if missing := [each for name, each in NEEDED.items() if not importlib.util.find_spec(name)]:
        return f"{sys.executable} lacks {', '.join(missing)}; install what is named, or set PYTHON"
    return ""


def main() -> int:
    options = parsed()
    if (cause := refusal(options)) or options.why_not:
        print(cause)
        return 2 * bool(cause)
    rehearses = options.device == "cpu"
    results = Results(options.results.resolve(), time.strftime("%Y-%m-%dT%H:%M:%S"))
    results.add("machine", **machine.described(options.device))
    runner = Runner(results, build.folder_for(options.device), options.device)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        with runner.stage("build", build.LIMIT):
            build.build(runner, machine.architectures(options.device), rehearses)
        for name in dict.fromkeys(options.stages):
            stage = STAGES[name]
            with runner.stage(name, int(options.limit or stage.limit)):
                for session in stage.rehearsal if rehearses else stage.sessions:
                    runner.pytest(session)
    except KeyboardInterrupt:
        pass  # its stage has noted that, and the table still tells how far the run came
    rows = results.read()
    print("", *summary.lines(rows, results.folder), sep="\n")
    return int(any(row["kind"] == "stage" and row["outcome"] != "passed" for row in rows))


if __name__ == "__main__":
    sys.exit(main())
