import json
import os
import subprocess
import sys

import numpy as np
import pytest
import torch
from PIL import Image
from samples import digits

import se2cuda
from se2cuda.cli import main


@pytest.fixture(autouse=True)
def pair(tmp_path, monkeypatch):
    """a.png is light on dark, and b.png dark on light."""
    monkeypatch.chdir(tmp_path)
    images = torch.stack([digits(1, 1)[0], digits(7, 1)[0]])[:, 4:26:2, ::2]
    Image.fromarray(images[0].byte().numpy()).save("a.png")
    Image.fromarray(255 - images[1].byte().numpy()).save("b.png")
    return images


def run(line):
    try:
        return main(line.split())
    except SystemExit as ended:
        return ended.code


def test_barycenter(pair, capsys):
    assert run("barycenter --weights 1 3 a.png b.png -o out.npy") == 0
    assert (
        capsys.readouterr().err == "se2cuda: b.png: dark ink on a light ground, so it is inverted\n"
    )
    found = np.load("out.npy")
    assert np.abs(found - se2cuda.image_barycenter(pair, [1, 3]).numpy()).sum() < 1e-4
    assert run("barycenter a.png b.png --weights 1,3 -q -o out.PNG --white") == 0
    assert np.abs(np.asarray(Image.open("out.PNG")) - 255 * (1 - found / found.max())).max() < 0.6
    assert sorted(os.listdir()) == ["a.png", "b.png", "out.PNG", "out.npy"]


def test_interpolate(pair):
    for ending in ("npy", "png", "gif"):
        assert run(f"interpolate a.png b.png a.png --frames 3 -o out.{ending}") == 0
    frames = np.load("out.npy")
    assert np.abs(frames[1] - se2cuda.image_barycenter(pair).numpy()).sum() < 1e-2
    assert np.abs(frames - frames[::-1]).sum() < 1e-3
    with Image.open("out.png") as strip, Image.open("out.gif") as film:
        assert (strip.size, film.size, film.n_frames) == ((5 * 14, 11), (14, 11), 5)


def test_distance(pair, capsys):
    exact = se2cuda.SinkhornLoss()(pair[:1], pair[1:]).item()
    assert run("distance a.png b.png") == 0
    assert float(capsys.readouterr().out) == pytest.approx(exact, 1e-3)
    assert run("distance a.png b.png a.png --json") == 0
    report = json.loads(capsys.readouterr().out)
    assert report["images"] == ["a.png", "b.png", "a.png"] and report["converged"]
    assert report["divergences"][0] == pytest.approx([0, exact, 0], 1e-3, 1e-3)


def test_flow_spreads_the_mass():
    assert run("flow a.png --steps 3 -o out.npy") == 0
    frames = np.load("out.npy")
    assert np.allclose(frames.sum((1, 2)), [1] * 4) and (np.diff((frames**2).sum((1, 2))) < 0).all()


def test_a_photograph_keeps_its_size_and_its_look():
    from skimage.data import camera

    Image.fromarray(camera()).save("photo.jpg")
    assert run("barycenter photo.jpg --grid 32 -o out.npy") == 0
    assert np.corrcoef(np.load("out.npy").ravel(), camera().ravel())[0, 1] > 0.85


def test_a_solve_that_stops_short_warns_and_still_writes(capsys):
    assert run("barycenter a.png b.png --max-iter 2 -q -o out.npy") == 3
    assert "warning: image_barycenter did not converge" in capsys.readouterr().err
    assert np.load("out.npy").sum() == pytest.approx(1)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("barycenter missing.png -o out.jpg", "out.jpg: the output must end in .png or .npy"),
        ("barycenter missing.png -o nowhere/out.png", "nowhere does not exist"),
        ("barycenter a.png b.png -o a.png", "would overwrite an input"),
        ("barycenter cut.tif -o out.png", "cut.tif: "),
        ("barycenter a.png b.png --weights 1 -o out.png", "1 numbers for 2 images"),
        ("barycenter a.png b.png --weights 1 -1 -o out.png", "'-1' is not a number >= 0"),
        ("barycenter a.png --metric 1,2 -o out.png", "3 numbers"),
        ("barycenter b.png --device cuda:99 -o out.png", "--device cuda:99 cannot be used"),
        ("barycenter a.png --label 3 -o out.png", "only an IDX file"),
        ("interpolate a.png -o out.png", "at least two"),
        ("flow a.png b.png -o out.png", "one image"),
    ],
)
def test_a_refusal_is_one_line_and_touches_nothing(line, cause, capfd, tmp_path):
    Image.open("a.png").save("cut.tif", compression="tiff_lzw")
    data = (tmp_path / "cut.tif").read_bytes()
    (tmp_path / "cut.tif").write_bytes(data[:10] + b"\xff" * 20 + data[30:])
    (tmp_path / "out.png").write_text("earlier")
    assert run(line) == 2
    (said,) = capfd.readouterr().err.splitlines()
    assert cause in said and (tmp_path / "out.png").read_text() == "earlier"
    assert len(os.listdir()) == 4


def test_a_failed_write_keeps_the_earlier_file(monkeypatch, tmp_path, capsys):
    def full(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "out.png").write_text("earlier")
    monkeypatch.setattr(os, "fsync", full)
    assert run("barycenter a.png -o out.png") == 2 and "No space left" in capsys.readouterr().err
    assert (tmp_path / "out.png").read_text() == "earlier" and len(os.listdir()) == 3


@pytest.mark.parametrize("line", ["--help", "barycenter missing.png -o out.png"])
@pytest.mark.parametrize(
    "program", [["-m", "se2cuda"], [os.path.join(os.path.dirname(sys.executable), "se2cuda")]]
)
def test_help_and_refusals_do_not_load_torch(program, line):
    ran = subprocess.run(
        [sys.executable, "-X", "importtime", *program, *line.split()],
        capture_output=True,
        text=True,
    )
    assert "se2cuda.cli.parser" in ran.stderr and " torch" not in ran.stderr
    assert ran.returncode == (0 if line == "--help" else 2)


@pytest.mark.parametrize("line", ["doctor", "barycenter a.png -o out.png"])
def test_a_command_in_its_own_process_imports_what_it_needs(line):
    plain = {name: value for name, value in os.environ.items() if name != "TRITON_INTERPRET"}
    ran = subprocess.run(
        [sys.executable, "-m", "se2cuda", *line.split()], capture_output=True, text=True, env=plain
    )
    assert ran.returncode == 0 and "FAILED" not in ran.stdout, ran.stdout + ran.stderr
