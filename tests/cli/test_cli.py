import io
import json
import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
import torch
from basics import digits
from PIL import Image

import se2cuda
from se2cuda.cli import main
from se2cuda.io.collect import Reading, read_stacks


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
    assert run("barycenter --weights 1,3 a.png b.png -o out.npy") == 0
    note, warning = capsys.readouterr().err.splitlines()
    assert note == "se2cuda: b.png: dark ink on a light ground, so it is inverted"
    assert "b.png is inverted, unlike a.png" in warning and "--ink dark" in warning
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


def test_the_ink_lift(pair, capsys):
    assert run("distance a.png b.png --lift ink") == 0
    exact = se2cuda.SinkhornLoss(lift="ink")(pair[:1], pair[1:]).item()
    assert float(capsys.readouterr().out) == pytest.approx(exact, 1e-3)
    assert run("barycenter a.png b.png --lift ink -o out.npy") == 0
    middle = se2cuda.image_barycenter(pair, lift="ink").numpy()
    assert np.abs(np.load("out.npy") - middle).sum() < 1e-4


def test_flow_spreads_the_mass():
    assert run("flow a.png --steps 3 -o out.npy") == 0
    frames = np.load("out.npy")
    assert np.allclose(frames.sum((1, 2)), [1] * 4) and (np.diff((frames**2).sum((1, 2))) < 0).all()


def test_a_photograph_keeps_its_size_and_its_look():
    camera = pytest.importorskip("skimage.data").camera
    Image.fromarray(camera()).save("photo.jpg")
    assert run("barycenter photo.jpg --grid 32 -o out.npy") == 0
    assert np.corrcoef(np.load("out.npy").ravel(), camera().ravel())[0, 1] > 0.85


def bar(row, colour, ground):
    pixels = np.full((24, 20, 3), ground, np.uint8)
    pixels[row : row + 2, 4:16] = colour
    return Image.fromarray(pixels)


@pytest.mark.parametrize("orientations", [1, 8])
@pytest.mark.parametrize("ground", [0, 255])
def test_colour_goes_with_its_own_stroke(ground, orientations):
    """Red meets blue above, and green meets itself below, whichever is the brighter."""
    red, blue, green = (200, 40, 40), (40, 70, 255), (30, 130, 30)
    for name, upper, rows in (("a.png", red, (2, 16)), ("b.png", blue, (6, 20))):
        picture = bar(rows[0], upper, ground)
        picture.paste(green, (4, rows[1], 16, rows[1] + 2))
        picture.save(name)
    options = f"--color --frames 3 --orientations {orientations}"
    assert run(f"interpolate a.png b.png {options} -o out.npy") == 0
    frames = 255 * np.load("out.npy")
    assert frames.shape == (3, 24, 20, 3) and np.abs(frames[1, 11, 0] - ground).max() < 1
    for frame, row, colour in (
        (0, 2, red),
        (1, 4, np.add(red, blue) / 2),
        (2, 6, blue),
        (1, 18, green),
    ):
        found, right = frames[frame, row, 10] - ground, np.subtract(colour, ground)
        assert np.abs(found / np.linalg.norm(found) - right / np.linalg.norm(right)).max() < 0.05


def test_colours_on_unlike_grounds_keep_their_hue():
    bar(4, (255, 0, 0), 255).save("a.png")
    bar(12, (255, 0, 0), 0).save("b.png")
    for flag, ground in (("", 0), ("--white", 255)):
        assert run(f"barycenter a.png b.png --color {flag} -o out.png") == 0
        found = np.asarray(Image.open("out.png")).astype(int)
        assert (found[0, 0] == ground).all() and np.abs(found[8, 10] - (255, 0, 0)).max() < 40


def test_photographs_of_two_sizes_in_colour(capsys):
    photos = pytest.importorskip("skimage.data")
    cat = Image.fromarray(photos.chelsea()).resize((72, 48))
    cat.save("cat.png")
    Image.fromarray(photos.rocket()).resize((60, 40)).save("rocket.jpg")
    assert run("interpolate cat.png rocket.jpg --frames 2 --color -o out.gif") == 0
    assert "2 sizes, so each is scaled to 72 pixels" in capsys.readouterr().err
    first = np.asarray(Image.open("out.gif").convert("RGB"), float)
    assert np.abs(first - np.asarray(cat))[3:-3, 3:-3].mean() < 10


@pytest.mark.parametrize("options", ["", "--lift ink", "--orientations 1"])
def test_the_rim_of_a_photograph_is_as_bright_as_its_input(options):
    """The second is a row short of the first, and so is stretched and not padded."""
    photos = pytest.importorskip("skimage.data")
    ends = [Image.fromarray(photo()).resize((72, 48)) for photo in (photos.chelsea, photos.coffee)]
    ends[0].save("a.png")
    ends[1].resize((72, 47)).save("b.png")
    assert run(f"interpolate a.png b.png --frames 2 --color {options} -o out.npy") == 0
    for found, end in zip(255 * np.load("out.npy"), map(np.asarray, ends), strict=True):
        for edge in (np.s_[0], np.s_[-1], np.s_[:, 0], np.s_[:, -1]):
            assert found[edge].mean() == pytest.approx(end[edge].mean(), 0.05)


def test_many_large_images_are_shrunk_as_they_are_read(monkeypatch, capsys):
    os.mkdir("photos")
    for k in range(5):
        bar(4 * k, 0, 255).resize((100, 120), Image.Resampling.NEAREST).save(f"photos/{k}.png")
    for module in ("io.files", "cli.inputs"):
        monkeypatch.setattr(f"se2cuda.{module}.MOST_PIXELS", 50_000)
    monkeypatch.setattr("se2cuda.cli.inputs.LARGE_SIDE", 90)
    monkeypatch.setattr("se2cuda.images.grid.WORK_A_BARYCENTER", 5 * 72 * 60 / 12)
    assert run("barycenter photos --orientations 1 -o out.npy") == 0
    inverted, shrunk, grid = capsys.readouterr().err.splitlines()
    assert "photos/2.png and 2 more: dark ink" in inverted and "75 x 90" in shrunk
    assert "60 x 72 cells" in grid and "--grid" in grid
    assert abs(np.load("out.npy").sum(1).argmax() - 9 * 90 / 24) < 3
    assert run("barycenter photos --size 120 -o out.npy") == 2
    assert "use --size or --limit" in capsys.readouterr().err


@pytest.mark.parametrize(("frames", "side"), [(1, 60), (3, 60), (4, 30), (6, 30)])
def test_only_a_few_images_are_read_at_the_largest_side(frames, side):
    np.save("one.npy", np.eye(80))
    np.save("stack.npy", np.tile(np.eye(80), (frames, 1, 1)))
    reading = Reading(longest=30, longest_of_few=60)
    for names in ("one.npy", "stack.npy"), ("stack.npy", "one.npy"):
        stacks = read_stacks([(name, False) for name in names], reading)
        assert [stack.images.ink.shape[1:] for stack in stacks] == [(side, side)] * 2


def test_blank_frames_keep_the_weights_and_the_names_in_place(pair, capsys):
    np.save("stack.npy", np.stack([pair[0], 0 * pair[0], pair[1]]))
    right = se2cuda.image_barycenter(pair, [1, 3]).numpy()
    for weights in ("1,9,3", "1,3"):
        assert run(f"barycenter stack.npy --weights {weights} -o out.npy") == 0
        assert np.abs(np.load("out.npy") - right).sum() < 1e-4
    assert run("distance stack.npy --json") == 0
    assert json.loads(capsys.readouterr().out)["images"] == ["stack.npy[0]", "stack.npy[2]"]


def test_names_come_back_as_they_are(monkeypatch):
    names = ["at 9.41\u202fAM.png", "\u50d8\t.png", "\u50d8.png"]
    for name in names:
        Image.open("a.png").save(name)
    monkeypatch.setattr(sys, "stdout", console := io.TextIOWrapper(io.BytesIO(), "cp1252"))
    assert main(["distance", *names, "--json"]) == main(["distance", *names]) == 0
    console.seek(0)
    report, *table = console
    assert json.loads(report)["images"] == names and table[2].endswith("0  \\u50d8.png\n")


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
        ("barycenter a.png b.png --weights 1,-1 -o out.png", "'-1' is not a number >= 0"),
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


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="there is no such device")
def test_a_full_standard_output_is_one_line():
    with open("/dev/full", "w") as full:
        command = sys.executable, "-m", "se2cuda", "distance", "a.png", "a.png"
        ran = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True)
    assert ran.returncode == 2
    assert ran.stderr == "se2cuda: standard output: it cannot be written: No space left on device\n"


@pytest.mark.parametrize(
    ("line", "status"), [("--help", 0), ("--version", 0), ("flow --steps 0", 2)]
)
def test_help_and_mistakes_in_the_arguments_do_not_load_torch(line, status):
    program = shutil.which("se2cuda", path=os.path.dirname(sys.executable)) or shutil.which(
        "se2cuda"
    )
    if not program:
        pytest.skip("the command is not installed")
    ran = subprocess.run(
        [program, *line.split()],
        capture_output=True,
        text=True,
        env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"},
    )
    assert "argparse" in ran.stderr and " torch" not in ran.stderr and ran.returncode == status
    assert line != "--version" or ran.stdout == f"se2cuda {se2cuda.__version__}\n"


def test_a_script_of_the_same_name_gets_the_whole_package(tmp_path):
    (tmp_path / "se2cuda").write_text(
        "import se2cuda, torch\nprint(se2cuda.sinkhorn.__name__, torch.ops.se2cuda.gibbs_log_apply)"
    )
    ran = subprocess.run([sys.executable, "se2cuda"], capture_output=True, text=True)
    assert ran.stdout == "sinkhorn se2cuda.gibbs_log_apply\n", ran.stderr


@pytest.mark.parametrize("line", ["doctor", "barycenter a.png -o out.png"])
def test_a_command_in_its_own_process_imports_what_it_needs(line):
    ran = subprocess.run(
        [sys.executable, "-m", "se2cuda", *line.split()], capture_output=True, text=True
    )
    assert ran.returncode == 0 and "FAILED" not in ran.stdout, ran.stdout + ran.stderr
