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
    assert refused.exit_code == 2 and "3 and 6; use --normalize" in refused.stderr
    assert float(run("emd a.csv c.npy --normalize").stdout) == pytest.approx(5 / 3)


def test_unwrap_cuts_a_vortex_to_the_nearest_edge(run):
    rows, columns = np.indices((6, 8))
    signal = (columns - 3.5 + 1j * (rows - 1.5)).astype("<c8")
    signal.tofile("raw.int")
    assert run("unwrap raw.int --width 8 -o out.npy --plot out.png").stdout == "2\n"
    np.testing.assert_allclose(np.exp(1j * np.load("out.npy")), signal / abs(signal), atol=1e-6)
    assert Image.open("out.png").width > 100
    assert "give --width" in run("unwrap raw.int -o out.npy").stderr


@pytest.mark.parametrize(
    ("command", "cause"),
    [
        ("emd zero.npy minus.npy", "minus.npy[0, 1] is -1"),
        ("emd zero.npy zero.npy --normalize", "no mass"),
        ("emd zero.npy row.npy", "row.npy has shape (2,)"),
        ("unwrap zero.npy -o zero.npy", "overwrite the input"),
        ("unwrap zero.npy --weight minus.npy -o out.npy", "weight[0, 1] is -1"),
        ("unwrap zero.npy -o out.tif", "end its name in .npy"),
        ("unwrap small.min --width 1000 -o out.npy", "width is wrong"),
    ],
)
def test_refusals(run, command, cause):
    for name, array in ("zero", [[0, 0]]), ("minus", [[1, -1]]), ("row", [0, 0]):
        np.save(name, array)
    result = run(command)
    assert result.exit_code == 2 and cause in result.stderr
