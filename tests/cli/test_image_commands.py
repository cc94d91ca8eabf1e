from pathlib import Path

import numpy as np
import pytest
from PIL import Image


def test_emd_reads_csv_png_and_npy(run):
    Path("a.csv").write_text("3,0\n0,0\n")
    Image.fromarray(np.uint8([[0, 1], [0, 2]])).save("b.png")
    np.save("c.npy", [[0, 2], [0, 4]])
    assert run("emd a.csv b.png --plot moved.png").stdout == "5\n"
    assert Image.open("moved.png").width > 100
    refused = run("emd a.csv c.npy")
    assert refused.exit_code == 2 and "give --normalize, or --penalty" in refused.stderr
    assert float(run("emd a.csv c.npy --normalize").stdout) == pytest.approx(5 / 3)


def test_unwrap_cuts_a_vortex_to_the_nearest_edge(run):
    rows, columns = np.indices((6, 8))
    signal = (columns - 3.5 + 1j * (rows - 1.5)).astype("<c8")
    signal.tofile("raw.int")
    assert run("unwrap raw.int --width 8 -o out.npy --plot out.png").stdout == "2\n"
    np.testing.assert_allclose(np.exp(1j * np.load("out.npy")), signal / abs(signal), atol=1e-6)
    assert Image.open("out.png").width > 100
    assert "give --width" in run("unwrap raw.int -o out.npy").stderr


def test_emd_of_columns(run):
    Path("a.csv").write_text("0,5\n0,25\n0,25\n")
    Path("b.csv").write_text("0,25\n0,25\n0,5\n")
    assert run("emd a.csv b.csv --decimal ,").stdout == "0.5\n"
    Path("a.csv").write_text(",count\n0,4\n1,0\n2,0\n")
    np.save("b.npy", [0, 0, 9])
    result = run("emd a.csv b.npy --normalize --plot moved.svg")
    assert (result.stdout, result.stderr) == ("2\n", "")


def test_emd_with_a_penalty(run):
    np.save("a.npy", [3, 0, 0])
    np.save("b.npy", [0, 1, 1])
    assert "or --penalty" in run("emd a.npy b.npy").stderr
    result = run("emd a.npy b.npy --penalty 5")
    assert result.stdout == "8\n" and "1 from a.npy, and 0 from b.npy" in result.stderr


def test_emd_with_a_metric_a_spacing_and_walls(run):
    Path("a.csv").write_text("3,0\n0,0\n")
    Path("b.csv").write_text("0,0\n0,3\n")
    command = "emd a.csv b.csv --metric euclidean --neighbours 8 --spacing 3,4"
    np.save("open.npy", [[2, np.inf], [9, 2]])
    result = run(command, "--cost", "open.npy", "--plot", "moved.png")
    assert float(result.stdout) == pytest.approx(3 * 5 * 2) and "11.81% longer" in result.stderr
    Path("shut.csv").write_text("2,inf\nnan,2\n")
    result = run(command, "--cost", "shut.csv")
    assert result.exit_code == 1 and "walls cut" in result.stderr and "--penalty" in result.stderr


def test_unwrap_takes_a_volume(run):
    surface = np.tensordot([1.9, -2.3, 2.6], np.indices((3, 4, 2)), 1)
    np.save("volume.npy", np.exp(1j * surface))
    assert run("unwrap volume.npy -o out.npy").stdout == "0\n"
    np.testing.assert_allclose(np.load("out.npy"), surface, atol=1e-9)


def test_raw_phases_and_weights(run):
    rows, columns = np.indices((6, 8))
    np.angle(columns - 3.5 + 1j * (rows - 1.5)).astype(">f4").tofile("phase")
    # The cut is cheap only downwards, which is the longer way.
    np.where((rows > 1) & (columns == 3), 0.01, 0.9).astype(">f4").tofile("coherence")
    command = "unwrap phase --width 8 --dtype float32 -o out.npy"
    assert "give --byte-order big" in run(command).stderr
    assert run(command, "--byte-order", "big").stdout == "2\n"
    assert run(command, "--byte-order", "big", "--weight", "coherence").stdout == "4\n"


@pytest.mark.parametrize(("shape", "dtype"), [((48,), int), ((1, 48, 1), np.float32)])
def test_a_period(run, shape, dtype):
    ramp = (900 * np.arange(48)).reshape(shape)
    np.save("counts.npy", (ramp % 4096).astype(dtype))
    for given in "", "--period 360":
        refused = run(f"unwrap counts.npy -o out.npy {given}")
        assert refused.exit_code == 2 and "give --period" in refused.stderr
    assert run("unwrap counts.npy -o out.npy --period 360 --any-range").exit_code == 0
    result = run("unwrap counts.npy --period 4096 -o out.npy --plot out.svg")
    assert (result.stdout, result.stderr) == ("0\n", "")
    np.testing.assert_allclose(np.load("out.npy"), ramp)


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("emd zero.npy minus.npy", "minus.npy[0, 1] is -1"),
        ("emd zero.npy zero.npy --normalize", "no mass"),
        ("emd zero.npy row.npy", "row.npy has shape (3,)"),
        ("emd zero.npy zero.npy --cost minus.npy", "minus.npy[0, 1] is -1"),
        ("emd zero.npy zero.npy --cost row.npy", "but the masses have (1, 2)"),
        ("emd zero.npy zero.npy --neighbours 8", "--metric euclidean"),
        ("emd zero.npy zero.npy --metric euclidean --neighbours 5", "must be 4, 8"),
        ("emd zero.npy zero.npy --spacing 1,2,3", "--spacing has 3 numbers"),
        ("emd zero.npy zero.npy --spacing 0", "--spacing takes a positive"),
        ("unwrap zero.npy -o zero.npy", "overwrite the input"),
        ("unwrap zero.npy --weight minus.npy -o out.npy", "weight[0, 1] is -1"),
        ("unwrap zero.npy -o out.png", "name in .npy, .tif"),
        ("unwrap zero.npy --dtype float32 -o out.npy", "needs --width"),
        ("unwrap zero.npy --period 0 -o out.npy", "must be positive"),
        ("unwrap small.min --width 1000 -o out.npy", "needs no width"),
    ],
)
def test_refusals(run, command, cause):
    for name, array in ("zero", [[0, 0]]), ("minus", [[1, -1]]), ("row", [0, 0, 0]):
        np.save(name, array)
    result = run(command)
    assert result.exit_code == 2 and cause in result.stderr
