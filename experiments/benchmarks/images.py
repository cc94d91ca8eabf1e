"""Races Euclidean transport and the unwrapping of a volume with LEMON, and checks against POT.

python -m experiments.benchmarks.images

LEMON's network simplex is given the same arcs, and the two must agree. Our times are warm.
"""

import argparse
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.spatial.distance import cdist

import jaxflow
from experiments.benchmarks import runner
from experiments.timing import Job, Record, markdown, measure, number
from tests.support import families

JOBS = ("euclidean", "accuracy", "volume")
# LEMON takes whole costs, so lengths are counted in these parts of a cell.
PARTS = 10**7
TURN = 2 * np.pi
WIDE = {"JAX_ENABLE_X64": "1"}


def smooth_pair(side: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    supply = families.emd(side, seed).supply.reshape(side, side)
    return supply.clip(min=0), (-supply).clip(min=0)


def photograph_pair(side: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """A square of Matplotlib's sample portrait, and the same upside down."""
    from matplotlib import cbook, image

    grey = image.imread(cbook.get_sample_data("grace_hopper.jpg")).sum(2, dtype=np.int64)
    top, left = np.random.default_rng(seed).integers(np.subtract(grey.shape, side - 1))
    square = grey[top : top + side, left : left + side]
    return square, square[::-1, ::-1]


def noisy_volume(side: int, seed: int) -> np.ndarray:
    rng = np.random.default_rng(seed)
    field = gaussian_filter(rng.standard_normal((side,) * 3), side / 8)
    return np.angle(np.exp(1j * (side / 8 * field / field.std() + rng.normal(0, 1, field.shape))))


def euclidean(a: np.ndarray, b: np.ndarray) -> Job:
    return Job(lambda: jaxflow.emd(a, b, metric="euclidean"), lambda x: {"optimum": float(x)})


def volume(phase: np.ndarray) -> Job:
    def read(result: Any) -> Record:
        steps = (np.diff(np.asarray(result), axis=axis) for axis in range(3))
        return {"optimum": float(sum(np.abs(np.rint(step / TURN)).sum() for step in steps))}

    return Job(lambda: jaxflow.unwrap(phase), read)


def row(name: str, ours: Record, theirs: Record, read: Callable[[int], float]) -> list[str]:
    """`read` takes LEMON's objective to our optimum."""
    if "failed" in (ours["status"], theirs["status"]) or ours["status"] == "timeout":
        raise SystemExit(f"{name}: {ours} and {theirs}")
    more = "> " if theirs["status"] == "timeout" else ""
    if not more and not np.isclose(ours["optimum"], read(theirs["objective"]), rtol=1e-6):
        raise SystemExit(f"{name}: the optima disagree")
    seconds, peer = ours["seconds"], theirs["seconds"]
    return [name, number(seconds), more + number(peer), more + number(peer / seconds)]


def races(options: argparse.Namespace) -> Iterator[list[str]]:
    ours = partial(measure, environment=WIDE, warm=options.warm)
    lemon = partial(runner.measure, "lemon-simplex", limit=options.time_limit)
    if "euclidean" in options.jobs:
        side = options.side
        graph = jaxflow.Graph.grid((side, side), 16)
        tail, head = np.asarray(graph.tail), np.asarray(graph.head)
        length = np.hypot(*np.subtract(np.divmod(head, side), np.divmod(tail, side)))
        cost = np.rint(PARTS * length).astype(np.int64)
        for name, pair in ("smooth images", smooth_pair), ("a photograph", photograph_pair):
            a, b = pair(side, options.seed)
            yield row(
                f"Euclidean `emd` of {name}, {side} × {side}",
                ours(euclidean, a, b),
                lemon(families.Instance(a.size, tail, head, cost, None, (a - b).ravel())),
                lambda objective: objective / PARTS,
            )
    if "volume" in options.jobs:
        phase = noisy_volume(options.volume_side, options.seed)
        graph, n = jaxflow.Graph.grid(phase.shape, both_ways=False), phase.size
        tail, head = np.asarray(graph.tail), np.asarray(graph.head)
        turns = np.rint((phase.flat[tail] - phase.flat[head]) / TURN).astype(np.int64)
        # LEMON takes no negative cost, so such arcs are turned round. The circulation lies between
        # -1 and 1, and LEMON is given that flow plus 1.
        tail, head = np.where(turns > 0, (head, tail), (tail, head))
        cost = np.abs(turns)
        supply = np.bincount(tail, minlength=n) - np.bincount(head, minlength=n)
        yield row(
            f"`unwrap` of a noisy {len(phase)}³ volume",
            ours(volume, phase),
            lemon(families.Instance(n, tail, head, cost, np.full(tail.size, 2), supply)),
            lambda objective: abs(objective - cost.sum()),
        )


def errors(side: int, seed: int) -> Iterator[list[str]]:
    import ot

    a, b = smooth_pair(side, seed)
    sources, sinks = np.argwhere(a), np.argwhere(b)
    exact = ot.emd2(1.0 * a[a > 0], 1.0 * b[b > 0], cdist(sources, sinks), numItermax=10**8)
    plans = {"cityblock": jaxflow.transport(a, b)}
    for count in 8, 16, 32:
        plans[f"{count} neighbours"] = plan = jaxflow.transport(
            a, b, metric="euclidean", neighbours=count
        )
        if not exact * (1 - 1e-9) <= plan.distance <= exact * plan.stretch:
            raise SystemExit(f"{count} neighbours give {plan.distance}, and POT {exact}")
    for name, plan in plans.items():
        bound = f"{plan.stretch - 1:.2%}" if plan.stretch > 1 else ""
        yield [name, f"{plan.distance / exact - 1:.2%}", bound]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--time-limit", type=float, default=20.0, help="seconds, for LEMON")
    parser.add_argument("--jobs", nargs="+", choices=JOBS, default=JOBS)
    parser.add_argument("--side", type=int, default=256, help="of the images, up to 512")
    parser.add_argument("--volume-side", type=int, default=48)
    parser.add_argument("--exact-side", type=int, default=48, help="of the images for POT")
    parser.add_argument("--warm", type=int, default=1, help="how many warm calls to time")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()

    jax.config.update("jax_enable_x64", True)
    if "accuracy" in options.jobs:
        header = ["steps", "above POT's Euclidean distance", "`stretch` allows"]
        print(markdown(header, errors(options.exact_side, options.seed)), end="\n\n", flush=True)
    if set(options.jobs) != {"accuracy"}:
        print(markdown(["job", "warm (s)", "LEMON (s)", "LEMON / warm"], races(options)))


if __name__ == "__main__":
    main()
