"""Runs each stage in processes of its own, so that neither a crash nor a hang ends the check."""

import contextlib
import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from gpu_check import plugin
from gpu_check.machine import ROOT, cores
from gpu_check.results import Results
from gpu_check.stages import Session

PYTEST_OPTIONS = (
    *("-q", "--tb=short", "--no-summary", "--capture=no", "--continue-on-collection-errors"),
    *("-p", "gpu_check.plugin", "-p", "no:cacheprovider"),
)
ENDED = 0, 1, 5  # the statuses of pytest once it has run its tests, or had none left to run
POLL_SECONDS = 0.1


class OutOfTime(Exception):
    """The stage has reached its limit."""


class Runner:
    """Runs programs within the limit of the present stage, on the package that was built."""

    def __init__(self, results: Results, build: Path, device: str) -> None:
        self.results, self.build, self.device = results, build, device
        self.package = build / "package"  # holds se2cuda; first on the path, and the working folder
        self.name, self._limit, self._deadline = "", 0.0, 0.0
        self.package.mkdir(parents=True, exist_ok=True)
        inherited = filter(None, os.environ.get("PYTHONPATH", "").split(os.pathsep))
        folders = (self.package, ROOT / "tools", ROOT / "tests", *map(os.path.abspath, inherited))
        self.environment = os.environ | {
            "PATH": os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]]),
            "PYTHONPATH": os.pathsep.join(map(str, folders)),
            "PYTHONUNBUFFERED": "1",
            "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1",
            "SE2CUDA_BUILD": str(build),
            **({"CUDA_VISIBLE_DEVICES": ""} if device == "cpu" else {}),
        }

    @contextlib.contextmanager
    def stage(self, name: str, limit: float) -> Iterator[None]:
        """Give the block a time limit, and add the row that says how it went."""
        print(f"{name}, for up to {limit} s: ", end="", flush=True)
        start, outcome = time.monotonic(), "interrupted"
        self.name, self._limit, self._deadline = name, limit, start + limit
        try:
            yield
            outcome = ""
        except OutOfTime:
            outcome = "out of time"
        finally:
            own = [row for row in self.results.read() if row.get("stage") == name]
            tests = {(row["outcome"], row["name"]) for row in own if row["kind"] == "test"}
            counts = Counter(ending for ending, _ in sorted(tests))
            outcome = outcome or ("failed" if counts["failed"] else "passed")
            seconds = time.monotonic() - start
            self.results.add("stage", stage=name, outcome=outcome, seconds=seconds, tests=counts)
            print(f"{outcome} after {seconds:.0f} s", flush=True)

    def run(self, command: Sequence[str], **environment: str) -> int:
        """Return the exit status of a program, whose output goes to the log."""
        if time.monotonic() > self._deadline:
            raise OutOfTime
        with open(self.results.folder / "log.txt", "a") as log:
            print(f"\n[{self.results.run}, {self.name}]", *command, file=log, flush=True)
            process = subprocess.Popen(
                command,
                cwd=self.package,
                env=self.environment | environment,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )
        try:
            while process.poll() is None:
                if time.monotonic() > self._deadline:
                    raise OutOfTime
                time.sleep(POLL_SECONDS)
            return process.returncode
        finally:
            with contextlib.suppress(ProcessLookupError):  # with all that it has started
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()

    def pytest(self, session: Session) -> None:
        """Run all of its tests. One that kills its process, or hangs, fails alone."""
        with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(session.processes) as pool:
            journals = [Path(folder, str(number)) for number in range(session.processes)]
            try:
                list(pool.map(lambda journal: self._run_share(session, journal), journals))
            except KeyboardInterrupt:
                self._deadline = 0  # which ends the threads
                raise
            if not any(journal.read_text() for journal in journals):
                reason = f"no test ran of: {' '.join(session.arguments)}"
                self.results.add(
                    "test", stage=self.name, name="pytest", outcome="failed", reason=reason
                )

    def _run_share(self, session: Session, journal: Path) -> None:
        journal.touch()
        where = str(self.results.folder), self.results.run, self.name, self.device, str(journal)
        test_limit = self._limit / 2  # so that one hang leaves time for the others
        share = plugin.Share(
            *where, int(journal.name), session.processes, test_limit, session.keeps_figures
        )
        environment = {plugin.VARIABLE: json.dumps(share)}
        if session.processes > 1:
            environment["OMP_NUM_THREADS"] = str(max(cores() // session.processes, 1))
        command = sys.executable, "-m", "pytest", *session.arguments, *PYTEST_OPTIONS
        while True:
            status, earlier = None, len(share.journal_lines())
            try:
                status = self.run(command, **environment)
            finally:
                unfinished = "".join(share.journal_lines()[earlier:][-1:])
                if unfinished:
                    cause = "was stopped" if status is None else f"died or hung (status {status})"
                    share.add_test(unfinished, "failed", reason=f"its process {cause}; see log.txt")
            if not unfinished:
                break
        if status not in ENDED:
            share.add_test("pytest", "failed", reason=f"it ended with status {status}; see log.txt")
