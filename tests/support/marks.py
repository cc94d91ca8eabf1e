"""Marks that several files of tests share."""

import pytest

each_layout_in_one_mode = pytest.mark.parametrize(
    ("platform", "precision"),
    [("cpu", 32), ("gpu", 64)],
    ids=["cpu-32-bit", "gpu-64-bit"],
    indirect=True,
)
"""For a test that compiles for long, in place of all four pairs."""
