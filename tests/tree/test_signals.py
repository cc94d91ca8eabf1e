"""METIS traps SIGTERM while it runs. The program must get the signal all the same."""

import signal
import subprocess
import sys

import pytest

# The signal is sent from outside, and only once METIS's own handler is the one in force.
PROGRAM = """
import os, signal, subprocess, sys
import numpy as np, pymetis
from scipy import sparse
from jaxflow.tree._ordering import dissection_order

if sys.argv[1] == "handled":
    signal.signal(signal.SIGTERM, lambda *_: print("handled"))
line = sparse.diags_array([1.0, 1.0], offsets=[-1, 1], shape=(36, 36))
cube = sparse.csr_array(sparse.kronsum(sparse.kronsum(line, line), line))
SENDER = '''
while ! grep -q "^SigCgt:.*[2367abef].$" /proc/$PPID/status; do :; done; kill $PPID
'''
subprocess.Popen(SENDER, shell=True)
print(np.unique(dissection_order(cube)).size, signal.pthread_sigmask(signal.SIG_BLOCK, []))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="it watches /proc")
@pytest.mark.parametrize(
    ("handling", "status", "output"),
    [("handled", 0, f"handled\n{36**3} set()\n"), ("default", -signal.SIGTERM, "")],
    ids=["handled", "default"],
)
def test_sigterm_reaches_the_program(handling, status, output):
    command = [sys.executable, "-c", PROGRAM, handling]
    run = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert (run.returncode, run.stdout) == (status, output), run.stderr
