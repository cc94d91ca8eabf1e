"""METIS traps SIGTERM while it runs. A program and its signals must come to no harm by that."""

import signal
import subprocess
import sys

import pytest

pytestmark = [
    pytest.mark.skipif(sys.platform == "win32", reason="it sends POSIX signals"),
    pytest.mark.thorough,
]

START = """
import pickle, signal, subprocess
import jax, jaxflow, numpy as np

def shuffled_cube(side):
    cube = jaxflow.Graph.grid((side,) * 3)
    name = np.random.default_rng(0).permutation(cube.num_nodes)
    return jaxflow.Graph(name[cube.tail], name[cube.head])

def analysis(side):
    graph = shuffled_cube(side)
    jax.tree.leaves(graph)  # as jit would, which has it analysed
    return pickle.dumps(graph)  # with its order of elimination

def send(*commands):
    loop = f"for _ in $(seq 1000); do sleep 0.02; {'; '.join(commands)}; done"
    return subprocess.Popen(f"trap '' TERM; exec >&- 2>&-; {loop}", shell=True)

expected = analysis(12)
"""


def run(program):
    command = [sys.executable, "-W", "error", "-c", START + program]
    done = subprocess.run(
        command, capture_output=True, text=True, timeout=120, start_new_session=True
    )
    return done.returncode, done.stdout + done.stderr


def test_a_handler_gets_every_sigterm_and_the_analysis_is_the_same():
    program = """
got = []
signal.signal(signal.SIGTERM, lambda *_: got.append(1))
sender = send("kill 0")
while len(got) < 100:
    assert analysis(12) == expected
sender.kill(), sender.wait()
signal.signal(signal.SIGTERM, signal.SIG_IGN)
"""
    assert run(program) == (0, "")


def test_sigterm_ends_a_program_with_no_handler():
    program = """
sender = send("kill $PPID", "break")
while True:
    analysis(12)
"""
    assert run(program) == (-signal.SIGTERM, "")


def test_an_interrupted_analysis_leaves_nothing_for_the_next():
    program = """
signal.signal(signal.SIGALRM, signal.default_int_handler)
for delay in np.linspace(0.02, 0.2, 6):
    try:
        signal.setitimer(signal.ITIMER_REAL, delay)
        while True:
            analysis(24)
    except KeyboardInterrupt:
        assert analysis(12) == expected
"""
    assert run(program) == (0, "")
