"""The pytest plugin that records each test as it ends, and lets a process that died be resumed."""

import faulthandler
import json
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import pytest

from gpu_check.results import Results

VARIABLE = "SE2CUDA_GPU_CHECK"
LONGEST_REASON = 2000


class Share(NamedTuple):
    """One process's part of a pytest session, and where it reports."""

    folder: str
    run: str
    stage: str
    device: str
    journal: str  # has a line when a test begins, and a blank one when it ends
    number: int
    processes: int
    test_limit: float  # in seconds
    keeps_figures: bool

    def journal_lines(self) -> list[str]:
        return Path(self.journal).read_text().splitlines()

    def add_test(self, name: str, outcome: str, **fields: Any) -> None:
        self.add("test", name=name, outcome=outcome, **fields)

    def add(self, kind: str, **fields: Any) -> None:
        Results(Path(self.folder), self.run).add(kind, stage=self.stage, **fields)


def own_share() -> Share:
    """Return the share that the driver gave this process."""
    return Share(*json.loads(os.environ[VARIABLE]))


def _note_in_journal(line: str) -> None:
    with open(own_share().journal, "a") as journal:
        print(line, file=journal)


def _gpu_is_lost() -> bool:
    """Return whether a fault has left CUDA unusable in this process, as a bad address does."""
    torch = sys.modules.get("torch")
    try:
        if torch and torch.cuda.is_initialized():
            torch.cuda.synchronize()
    except RuntimeError:
        return True
    return False


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(items: list[pytest.Item]) -> None:
    share = own_share()
    begun = set(share.journal_lines())
    items[:] = [item for item in items[share.number :: share.processes] if item.nodeid not in begun]


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol(item: pytest.Item) -> Iterator[None]:
    _note_in_journal(item.nodeid)
    faulthandler.dump_traceback_later(own_share().test_limit, exit=True, file=2)
    outcome = yield
    is_lost = _gpu_is_lost()
    faulthandler.cancel_dump_traceback_later()
    if is_lost:  # the driver starts another process, for the tests that are left
        print("CUDA is unusable after", item.nodeid, file=sys.stderr, flush=True)
        os._exit(1)
    _note_in_journal("")
    return outcome


def _reason(report: pytest.TestReport | pytest.CollectReport) -> dict[str, str]:
    if hasattr(report, "wasxfail"):
        return {"reason": report.wasxfail}
    if isinstance(report.longrepr, tuple):
        return {"reason": report.longrepr[2].removeprefix("Skipped: ")}
    return {"reason": report.longreprtext[-LONGEST_REASON:]} if report.failed else {}


def pytest_collectreport(report: pytest.CollectReport) -> None:
    share = own_share()
    if not report.passed and not share.number and not share.journal_lines():  # so that it is once
        share.add_test(report.nodeid, report.outcome, **_reason(report))


def pytest_runtest_logreport(report: pytest.TestReport) -> None:
    share = own_share()
    if report.when == "call" and share.keeps_figures:
        for kind, fields in report.user_properties:
            assert isinstance(fields, dict)
            share.add(kind, **fields)
    if report.when == "call" or not report.passed:
        outcome = "xfailed" if hasattr(report, "wasxfail") else report.outcome
        share.add_test(report.nodeid, outcome, seconds=report.duration, **_reason(report))
    if report.failed:  # now, since this process may not live to give its summary
        print(f"\nFAILED {report.nodeid}\n{report.longreprtext}", file=sys.stderr, flush=True)
