"""The machine code that users run. Every other test turns LLVM's optimiser off, to save time."""

import subprocess
import sys
from pathlib import Path

import pytest

from tests.runtime.optimised import FAMILIES


@pytest.mark.slow
@pytest.mark.claim
@pytest.mark.parametrize("family", FAMILIES)
def test_with_a_users_flags(family, user_environment):
    assert "optimization_level" not in user_environment["XLA_FLAGS"]
    command = [sys.executable, "-m", "tests.runtime.optimised", family]
    root = Path(__file__).parents[2]
    run = subprocess.run(command, cwd=root, env=user_environment, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
