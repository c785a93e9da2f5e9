"""`make gpu-check` outlives what goes wrong in it, and reports all that it has found."""

import os
import subprocess
import sys
import textwrap
from pathlib import Path

import psutil
import pytest
import torch
from gpu_check import demo, summary
from gpu_check.processes import Runner
from gpu_check.results import Results
from gpu_check.stages import Session

ROOT = Path(__file__).parents[2]


@pytest.fixture
def runner(tmp_path):
    results = Results(tmp_path / "results", "this run")
    results.add("machine", gpu="A GPU", torch="2", triton="3")
    return Runner(results, tmp_path / "build", "cpu")


def run_stage(runner, name, source, limit=120, processes=1):
    """Return the outcome of the stage, and of each of its tests."""
    path = runner.build / f"test_{name}.py"
    path.write_text("import os, subprocess, sys, time, types, pytest\n" + textwrap.dedent(source))
    with runner.stage(name, limit):
        runner.pytest(Session((str(path),), processes))
    *tests, stage = (
        row
        for row in runner.results.read()
        if row.get("stage") == name and row["kind"] in ("test", "stage")
    )
    return stage["outcome"], {test["name"].rpartition("::")[2]: test["outcome"] for test in tests}


@pytest.mark.parametrize("processes", [1, 2])
def test_a_crash_or_a_lost_gpu_fails_only_its_own_test(runner, processes):
    source = """
        def fail(): raise RuntimeError("an illegal memory access")
        def test_figure(record_property): record_property("cost", {"text": "a read: 9"})
        def test_crash(): os.kill(os.getpid(), 9)
        def test_lost():
            cuda = types.SimpleNamespace(is_initialized=lambda: True, synchronize=fail)
            sys.modules["torch"] = types.SimpleNamespace(cuda=cuda)
            fail()
        def test_peer(): pytest.importorskip("no_such_peer")
        def test_after(): assert "torch" not in sys.modules
    """
    assert run_stage(runner, "first", source, processes=processes) == (
        "failed",
        {"test_figure": "passed", "test_crash": "failed", "test_lost": "failed"}
        | {"test_peer": "skipped", "test_after": "passed"},
    )
    assert run_stage(runner, "second", "def test_a(): pass") == ("passed", {"test_a": "passed"})
    table = "\n".join(summary.lines(runner.results.read(), runner.results.folder))
    for words in ("a read: 9", "2 failed", "an illegal memory access", "want of: no_such_peer"):
        assert words in table


def test_a_hang_fails_alone_and_leaves_no_process(runner):
    source = """
        def test_hang():
            print(subprocess.Popen(["sleep", "600"]).pid, file=open("child", "w"), flush=True)
            time.sleep(600)
        def test_after(): pass
    """
    found = run_stage(runner, "slow", source, limit=16)
    assert found == ("failed", {"test_hang": "failed", "test_after": "passed"})
    child = int((runner.package / "child").read_text())
    assert not psutil.pid_exists(child) or psutil.Process(child).status() == psutil.STATUS_ZOMBIE


def test_a_stage_ends_at_its_limit(runner):
    assert run_stage(runner, "endless", "time.sleep(600)", limit=1) == ("out of time", {})


@pytest.mark.parametrize("source", ["import no_such_module", "os._exit(3)", "pass"])
def test_a_stage_that_runs_no_test_has_failed(runner, source):
    assert run_stage(runner, "broken", source)[0] == "failed"


def test_earlier_runs_are_kept_and_left_out(runner):
    later = Results(runner.results.folder, "this run, again")
    later.add("row", seconds=1.0)
    assert [row["kind"] for row in later.read()] == ["row"]
    assert [row["kind"] for row in runner.results.read()] == ["machine"]


def test_the_table_joins_times_and_launches_and_takes_the_fastest_right_rival(runner):
    for contender, status, figures in (
        ("se2cuda", "ok", {"seconds": 0.004, "gpu_seconds": 0.003}),
        ("se2cuda, Triton", "FAILED", {}),
        ("a loop", "ok", {"seconds": 0.005}),
        ("a loop, TF32", "ok", {"seconds": 0.002}),
        ("a wrong one", "FAILED", {"seconds": 0.001}),
        ("se2cuda", "ok", {"launches": 1605}),
        ("se2cuda, Triton", "ok", {"launches": 700}),
    ):
        runner.results.add("row", case="digits", contender=contender, status=status, **figures)
    *_, line = summary.lines(runner.results.read(), runner.results.folder)
    assert " ".join(line.split()) == "digits 4.00 3.00 1,605 FAILED 2.00 0.50 a loop, TF32"


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ("", "No GPU"),
        ("DEVICE=cuda:1", "CUDA_VISIBLE_DEVICES"),
        ("DEVICE=cpu STAGES=doctor,solve", "no stage solve;"),
        ("DEVICE=cpu LIMIT=2m", "whole number of seconds"),
        ("DEVICE=cpu RESULTS=README.md/results", "must be a folder"),
    ],
)
def test_what_keeps_it_from_starting_is_said_in_one_line(settings, words):
    command = "make", "--no-print-directory", "gpu-check", f"PYTHON={sys.executable}"
    ran = subprocess.run(
        [*command, *settings.split()],
        cwd=ROOT,
        env=os.environ | {"CUDA_VISIBLE_DEVICES": "", "DEVICE": ""},
        capture_output=True,
        text=True,
    )
    (line,) = (ran.stdout + ran.stderr).splitlines()
    assert ran.returncode and words in line


def test_its_drawings_are_those_of_the_demo():
    for name in ("matplotlib", "mlxtend", "skimage"):
        pytest.importorskip(name)
    from demo import PAIRS, traced

    assert torch.equal(demo.drawings(), torch.stack([*map(traced, PAIRS[0])]))
