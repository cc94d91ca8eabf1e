"""Two real processes on loopback."""

import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.support.marks import each_layout_in_one_mode


@pytest.mark.slow
@pytest.mark.claim
@each_layout_in_one_mode
def test_two_processes_sum_one_gradient(network, tmp_path, precision, close):
    batch, graph = network.batch(8), network.graph
    np.savez(tmp_path / "batch.npz", tail=graph.tail, head=graph.head, **batch._asdict())
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    script = Path(__file__).with_name("distributed_worker.py")
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    environment |= {"JAX_ENABLE_X64": str(precision == 64), "JAX_PLATFORMS": "cpu"}
    environment["PYTHONPATH"] = str(script.parents[2])
    workers = [
        subprocess.Popen([sys.executable, script, address, str(rank), tmp_path], env=environment)
        for rank in range(2)
    ]
    try:
        assert [worker.wait(300) for worker in workers] == [0, 0]
    finally:
        for worker in workers:
            worker.kill()

    flows = np.array([network.optimum(network.draw(seed)) for seed in range(8)])
    for rank in range(2):
        result = np.load(tmp_path / f"result{rank}.npz")
        assert result["devices"] == 8
        close(result["value"], (batch.cost * flows).sum())
        close(result["gradient"], flows.sum(0))
