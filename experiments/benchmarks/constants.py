"""Takes out each constant that switches behaviour by size or shape, and measures what it earned.

python -m experiments.benchmarks.constants --road FOLDER/NY.gr.xz

A trial adds one line to the end of a module, in a copy of the package, so that the switch always
goes one way. Its times are given over those of the package as it is.
"""

import argparse
import functools
import shutil
import tempfile
from pathlib import Path

import numpy as np
from scipy.ndimage import gaussian_filter

from experiments import timing
from experiments.benchmarks import cuts, images
from experiments.timing import Job
from tests.support import families

# By module: a line to add to it, and the job that the line should slow.
TRIALS = {
    "runtime/options": {"_TINY = 0": "solve grid 8", "_SMALL = 512": "smoothed grid 24"},
    "network/_arcs": {"_BUCKETS_PER_OCTAVE = ((0, 1),)": "solve grid 260"},
    "tree/_kind": {"ALWAYS_SMALL = 0": "fresh grid 16"},
    "tree/_ordering": {
        "_PEELED_NODES = 2**40": "solve road 0",
        "_lattice_width = lambda _: None": "solve grid 512",
    },
    "tree/_strips": {
        "_DENSE_ROWS = 2**10": "steps grid 128",
        "_LARGE_NODES = 2**40": "solve grid 730",
    },
    "tree/_strip_arcs": {"_PAIRED_ARCS = 2**40": "solve emd 512"},
    "tree/_tuning": {
        "TUNINGS['cpu'] = TUNINGS['cpu']._replace(crown_saving=np.inf)": "reweight grid 256",
        "TUNINGS['cpu'] = TUNINGS['gpu']": "reweight grid 12",
    },
    "methods/_automatic": {"ForTies = Automatic": "unwrap volume 32"},
    "methods/ipm/_passes": {
        "_BLOCKED_ARCS = 2**40": "solve grid 256",
        "_BLOCKED_ARCS = 0": "steps grid 32",
    },
    "methods/ipm/_predictor_corrector": {"_STRIDE_ARCS = 0": "steps grid 32"},
    "methods/simplex/_pricing": {
        "_MATRIX_BLOCK = _BLOCK": "assignment uniform 1024",
        "_BLOCK = _MATRIX_BLOCK": "solve grid 64",
    },
    "methods/paths/_lattice_paths": {
        "_LARGE_REGION = 0": "holes image 512",
        "_LARGE_REGION = 2**30": "lakes image 1500",
    },
    "cuts/_links": {"window = lambda _: np.int32(8)": "cut segmentation 512"},
    "_optimum": {"_DENSE = 2**40": "jit complete 256", "_DENSE = 0": "jit grid 32"},
    "applications/networkx/_max_flow": {
        "_FEW_ARCS = 2**40": "networkx segmentation 400",
        "_FEW_ARCS = 0": "networkx segmentation 64",
    },
}


def job(kind: str, family: str, side: int, seed: int, road: Path | None) -> Job:
    import jax

    import jaxflow

    jax.config.update("jax_enable_x64", True)
    rng = np.random.default_rng(seed)
    if kind == "cut":
        return cuts.cut_job("graph_cut", family, side, seed)
    if kind == "networkx":
        return cuts.networkx_job("jaxflow", side)
    if kind == "unwrap":
        return images.volume(images.noisy_volume(side, seed))
    if kind == "assignment":
        return Job(functools.partial(jaxflow.assignment, rng.random((side, side))))
    if kind in ("holes", "lakes"):
        phase = np.angle(np.exp(1j * rng.normal(np.arange(side) / 10, 0.9, (side, side))))
        masked = gaussian_filter(rng.standard_normal(phase.shape), 2 if kind == "holes" else 20) > 0
        return Job(lambda: jaxflow.unwrap(np.where(masked, np.nan, phase)))
    make = families.FAMILIES.get(family, lambda _, seed: families.road(road, seed))
    nodes, tail, head, cost, capacity, supply = make(side, seed)
    graph, held = jaxflow.Graph(tail, head, nodes), []

    def reweight() -> jaxflow.Laplacian:
        lap = held.pop() if held else jaxflow.Laplacian(graph, cost + 1.0)
        held.append(lap.reweight([5], 2.0, donate=True))
        return held[0]

    def solve(cost: np.ndarray) -> jaxflow.Solution:
        method = jaxflow.PredictorCorrector() if kind == "steps" else jaxflow.Automatic()
        on = jaxflow.Graph(tail, head, nodes) if kind == "fresh" else graph
        smoothing = float(kind == "smoothed")
        return jaxflow.solve(on, cost, supply, capacity, method=method, smoothing=smoothing)

    if kind == "reweight":
        return Job(reweight)
    return Job(functools.partial(jax.jit(solve) if kind == "jit" else solve, cost))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", metavar="TEXT", help="the lines that contain this")
    parser.add_argument("--road", type=Path, metavar="FILE")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--runs", type=int, default=2, help="the best of so many processes counts")
    options = parser.parse_args()

    def figures(name: str, checkout: Path | str) -> list[float]:
        kind, family, side = name.split()
        order = kind, family, int(side), options.seed, options.road
        run = timing.measure(job, *order, warm=5, checkout=checkout)
        return [run["first_call"], min(run["warm"]), run["peak_bytes"]]

    print(timing.markdown(["line", "job", "first call", "warm", "memory"], []))
    for module, line, name in ((x, *trial) for x in TRIALS for trial in TRIALS[x].items()):
        if options.only not in line or ("road" in name and not options.road):
            continue
        with tempfile.TemporaryDirectory() as folder:
            copy = shutil.copytree(timing.ROOT / "jaxflow", Path(folder, "jaxflow"))
            with (copy / f"{module}.py").open("a") as file:
                print(line, file=file)
            runs = [[figures(name, x) for x in (folder, timing.ROOT)] for _ in range(options.runs)]
        ratios = " | ".join(f"{x:.2f}" for x in np.divide(*np.min(runs, 0)))
        print(f"| `{line}` | {name} | {ratios} |", flush=True)


if __name__ == "__main__":
    main()
