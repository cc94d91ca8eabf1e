"""Races transport and unwrapping against `solve` of another checkout, and checks against POT.

python -m experiments.benchmarks.images --against FOLDER

FOLDER is a checkout of an earlier jaxflow, which is given the same arcs. Every answer is verified,
and the two of a race must agree. Times are warm, but for the first call of the gradient.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.spatial.distance import cdist

import jaxflow
from experiments.timing import Job, Record, markdown, measure, number
from tests.support import families

JOBS = ("euclidean", "accuracy", "volume", "gradient")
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


def by_solve(tail: np.ndarray, head: np.ndarray, *data: Any) -> Job:
    graph = jaxflow.Graph(tail, head)
    return Job(
        lambda: jaxflow.solve(graph, *data),
        lambda solution: {"optimum": abs(float(solution.check().objective))},
    )


def gradient(seed: int) -> Job:
    masses = np.random.default_rng(seed).random((2, 32, 28, 28), np.float32)
    a, b = masses / masses.sum((2, 3), keepdims=True)
    slope = jax.jit(jax.value_and_grad(lambda a, b: jax.vmap(jaxflow.emd)(a, b).sum()))
    return Job(lambda: slope(a, b), lambda result: {"optimum": float(result[0])})


def row(name: str, ours: Record, theirs: Record) -> list[str]:
    if {ours["status"], theirs["status"]} != {"done"}:
        return [name, ours["status"], theirs["status"], ""]
    if not np.isclose(ours["optimum"], theirs["optimum"], rtol=1e-6):
        raise SystemExit(f"{name}: the optima are {ours['optimum']} and {theirs['optimum']}")
    times = [f"{number(record['seconds'])} s" for record in (ours, theirs)]
    return [name, *times, number(theirs["seconds"] / ours["seconds"])]


def races(options: argparse.Namespace) -> Iterator[list[str]]:
    here = {"environment": WIDE, "warm": options.warm}
    there = {**here, "checkout": options.against}
    if "euclidean" in options.jobs:
        side = options.side
        graph = jaxflow.Graph.grid((side, side), 16)
        tail, head = np.asarray(graph.tail), np.asarray(graph.head)
        length = np.hypot(*np.subtract(np.divmod(head, side), np.divmod(tail, side)))
        for name, pair in ("smooth images", smooth_pair), ("a photograph", photograph_pair):
            a, b = pair(side, options.seed)
            yield row(
                f"Euclidean `emd` of {name}, {side} × {side}",
                measure(euclidean, a, b, **here),
                measure(by_solve, tail, head, length, (a - b).ravel(), **there),
            )
    if "volume" in options.jobs:
        phase = noisy_volume(options.volume_side, options.seed)
        graph = jaxflow.Graph.grid(phase.shape)
        tail, head = (np.asarray(ends)[: graph.num_arcs // 2] for ends in (graph.tail, graph.head))
        turns = np.rint((phase.flat[tail] - phase.flat[head]) / TURN).astype(np.int64)
        yield row(
            f"`unwrap` of a noisy {len(phase)}³ volume",
            measure(volume, phase, **here),
            measure(by_solve, tail, head, -turns, 0, 1, -1, **there),
        )
    if "gradient" in options.jobs:
        yield row(
            "first call of `jit(grad(...))` of `emd`, 32 images of 28 × 28",
            measure(gradient, options.seed, warm=0),
            measure(gradient, options.seed, warm=0, checkout=options.against),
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
    parser.add_argument("--against", type=Path, metavar="FOLDER")
    parser.add_argument("--jobs", nargs="+", choices=JOBS, default=JOBS)
    parser.add_argument("--side", type=int, default=256, help="of the images, up to 512")
    parser.add_argument("--volume-side", type=int, default=48)
    parser.add_argument("--exact-side", type=int, default=48, help="of the images for POT")
    parser.add_argument("--warm", type=int, default=1, help="how many warm calls to time")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    racing = set(options.jobs) != {"accuracy"}
    if racing and options.against is None:
        parser.error("every job but accuracy needs --against")

    jax.config.update("jax_enable_x64", True)
    if "accuracy" in options.jobs:
        header = ["steps", "above POT's Euclidean distance", "`stretch` allows"]
        print(markdown(header, errors(options.exact_side, options.seed)), end="\n\n", flush=True)
    if racing:
        print(markdown(["job", "this checkout", "the other", "times faster"], races(options)))


if __name__ == "__main__":
    main()
