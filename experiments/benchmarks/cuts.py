"""How do `graph_cut` and `max_flow` compare with PyMaxflow, OR-Tools and an earlier version?

git worktree add ../released f54765b
python -m experiments.benchmarks.cuts --baseline ../released

Under three minutes. Our times are warm, on a `Graph` built beforehand, and include verification.
PyMaxflow's include filling its graph, which it needs for every cut, from arrays that are ready.
Those of OR-Tools are its solve alone. The values must agree. `--photographs` adds pictures of your
own, and `--networkx-sides` and `--network` add races of the NetworkX backend.
"""

import argparse
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter

import jaxflow
from experiments import machine, timing
from experiments.examples import graph_cut as example
from experiments.timing import Job, Record
from tests.support import families
from tests.support.families import Network

Run = Callable[[], float]
Case = tuple[Any, ...]
"""A function that makes a problem, by name, and its arguments."""
# The peers have no infinity, and OR-Tools has only integers.
_FIXED, _UNITS = 1e6, 1000


class Energy(NamedTuple):
    """The second half of the arcs reverses the first."""

    tail: np.ndarray
    head: np.ndarray
    unary: np.ndarray
    pairwise: np.ndarray


def segmentation(side: int, seed: int) -> Energy:
    _, tail, head, capacity, source, sink = families.segmentation(side, seed)
    unary, inner = np.zeros(source, int), (tail != source) & (head != sink)
    unary[tail[head == sink]] = capacity[head == sink]
    unary[head[tail == source]] = -capacity[tail == source]
    return Energy(tail[inner], head[inner], unary, capacity[inner])


def volume(side: int, seed: int) -> Energy:
    """`segmentation` in three dimensions."""
    rng, shape = np.random.default_rng(seed), (side,) * 3
    blobs = gaussian_filter(rng.standard_normal(shape), side / 12).ravel() > 0
    image = np.where(blobs, 30, -30) + rng.normal(0, 40, blobs.size)
    _, tail, head, *_ = families.volume(round(side**1.5))
    bond = 1 + np.rint(60 * np.exp(-(((image[tail] - image[head]) / 60) ** 2)))
    return Energy(tail, head, np.rint(image).astype(int), bond.astype(int))


def photograph(path: Path | None, neighbours: int) -> Energy:
    """The gallery's, or another with a stroke in its middle and one round its edge."""
    image, strokes = example.sample()
    if path is not None:
        from PIL import Image

        image = np.asarray(Image.open(path).convert("RGB")) / 255
        offset = np.max([np.abs(x / x.max() - 0.5) for x in np.indices(image.shape[:2])], axis=0)
        strokes = [offset < 0.1, offset > 0.48]
    return Energy(*example.terms(image, *strokes, example.SMOOTHNESS, neighbours))


def _network(name: str, *arguments: Any) -> Network:
    if name in families.NETWORKS:
        return families.NETWORKS[name](*arguments)
    tail, head, unary, pairwise = globals()[name](*arguments)
    nodes, source, sink = np.arange(unary.size), unary.size, unary.size + 1
    tail = np.r_[tail, np.where(unary < 0, source, nodes)]
    head = np.r_[head, np.where(unary < 0, nodes, sink)]
    capacity = np.rint(_UNITS * np.r_[pairwise, np.minimum(np.abs(unary), _FIXED)]).astype(int)
    return Network(sink + 1, tail, head, capacity, source, sink)


def _graph_cut(energy: Energy) -> Run:
    import jax

    jax.config.update("jax_enable_x64", True)  # or the energy is too coarse to compare
    graph = jaxflow.Graph(energy.tail, energy.head)
    # The value of the cut is the energy above that of each node's better label.
    least = energy.unary[(energy.unary < 0) & np.isfinite(energy.unary)].sum()
    return lambda: jaxflow.graph_cut(graph, *energy[2:]).check().energy.item() - least


def _pymaxflow(energy: Energy) -> Run:
    import maxflow

    tail, head, unary, pairwise = energy
    half, kind = tail.size // 2, int if unary.dtype.kind == "i" else float
    fed, drained = (np.clip(sign * unary, 0, _FIXED).astype(kind) for sign in (-1, 1))

    def run() -> float:
        graph = maxflow.Graph[kind](unary.size, half)
        ids = graph.add_nodes(unary.size)
        graph.add_edges(tail[:half], head[:half], pairwise[:half], pairwise[half:])
        graph.add_grid_tedges(ids, fed, drained)
        return graph.maxflow()

    return run


def _max_flow(network: Network) -> Run:
    graph = jaxflow.Graph(network.tail, network.head, network.num_nodes)
    return lambda: int(jaxflow.max_flow(graph, *network[3:]).check().value)


def _ortools(network: Network) -> Run:
    from ortools.graph.python.max_flow import SimpleMaxFlow

    solver = SimpleMaxFlow()
    solver.add_arcs_with_capacity(network.tail, network.head, network.capacity)

    def run() -> int:
        solver.solve(network.source, network.sink)
        return solver.optimal_flow()

    return run


def cut_job(solver: str, name: str, *arguments: Any) -> Job:
    if solver in ("graph_cut", "PyMaxflow"):
        run = (_graph_cut if solver == "graph_cut" else _pymaxflow)(globals()[name](*arguments))
    else:
        run = (_max_flow if solver == "max_flow" else _ortools)(_network(name, *arguments))
    return Job(run, lambda value: {"value": float(value)})


def networkx_job(backend: str, problem: Path | int) -> Job:
    """Minimum-cost flow on a DIMACS file, or the minimum cut of a segmentation of that side."""
    import networkx as nx

    nx.config.warnings_to_ignore.add("cache")
    if isinstance(problem, int):
        _, tail, head, capacity, *ends = families.segmentation(problem)
        graph = nx.DiGraph()
        graph.add_weighted_edges_from(np.stack([tail, head, capacity], 1).tolist(), "capacity")
        function = nx.minimum_cut
    else:
        tail, head, _, cost, supply, capacity, lower = jaxflow.formats.parse_dimacs(problem)
        if lower.any():
            raise ValueError("NetworkX has no lower bounds")
        graph, function, ends = nx.MultiDiGraph(), nx.network_simplex, []
        graph.add_nodes_from((node, {"demand": -net}) for node, net in enumerate(supply.tolist()))
        for start, end, weight, limit in np.stack([tail, head, cost, capacity], 1).tolist():
            graph.add_edge(start, end, weight=weight, capacity=limit)
    return Job(lambda: function(graph, *ends, backend=backend), lambda pair: {"value": pair[0]})


class Race(NamedTuple):
    job: str
    peer: str
    ours: Record
    theirs: Record


def _races(options: argparse.Namespace) -> Iterator[Race]:
    def measure(*job: Any, warm: int = options.repeats, **where: Any) -> Record:
        return timing.measure(*job, warm=warm, limit=options.time_limit, **where)

    side, seed = options.side, options.seed
    images: dict[str, Case] = {f"`segmentation({side})`": ("segmentation", side, seed)}
    for path in [None, *(path.resolve() for path in options.photographs)]:
        name = "photograph" if path is None else path.name
        images |= {f"{name}, {count} neighbours": ("photograph", path, count) for count in (4, 8)}
    for name, case in (images | {"48³ volume": ("volume", 48, seed)}).items():
        runs = (measure(cut_job, solver, *case) for solver in ("graph_cut", "PyMaxflow"))
        yield Race(f"`graph_cut`, {name}", "PyMaxflow", *runs)
    for name, case in images.items():
        ours, theirs = (
            measure(cut_job, "max_flow", *case),
            measure(cut_job, "OR-Tools", *case, warm=0),
        )
        yield Race(f"`max_flow`, {name}", "OR-Tools", ours, theirs)
    if options.baseline:
        job = cut_job, "max_flow", "channel", side, seed
        runs = (measure(*job, checkout=folder) for folder in (timing.ROOT, options.baseline))
        yield Race(f"`max_flow`, `channel({side})`", "baseline", *runs)
    jobs = {f"`minimum_cut`, `segmentation({side})`": side for side in options.networkx_sides}
    jobs |= {f"`network_simplex`, `{path.name}`": path.resolve() for path in options.network}
    for name, problem in jobs.items():
        ours = measure(networkx_job, "jaxflow", problem)
        yield Race(name, "NetworkX", ours, measure(networkx_job, "networkx", problem, warm=0))


def _is_sound(race: Race) -> bool:
    """A peer may run out of time, but not fail or disagree."""
    if race.ours["status"] != "done" or race.theirs["status"] != "done":
        return (race.ours["status"], race.theirs["status"]) == ("done", "timeout")
    return bool(np.isclose(race.ours["value"], race.theirs["value"], rtol=1e-9, atol=0))


def table(races: list[Race]) -> str:
    def row(race: Race) -> list[str]:
        ours, theirs = race.ours["seconds"], race.theirs["seconds"]
        over, ratio = "> " * (race.theirs["status"] == "timeout"), ours / theirs
        times = [f"{timing.number(x)} s" for x in (race.ours["first_call"], ours, theirs)]
        return [race.job, *times[:2], race.peer, over + times[2], f"{ratio:.2f}"]

    header = ["job", "first call", "warm", "against", "its time", "ratio"]
    return timing.markdown(header, map(row, races))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--baseline", type=Path, metavar="CHECKOUT", help="the version to race on `channel`")
    add("--side", type=int, default=512)
    add("--seed", type=int, default=0)
    add("--photographs", nargs="*", type=Path, default=[], metavar="FILE")
    add("--networkx-sides", nargs="*", type=int, default=[], help="for `minimum_cut`")
    add("--network", nargs="*", type=Path, default=[], help="`p min` files for `network_simplex`")
    add("--repeats", type=int, default=5)
    add("--time-limit", type=float, default=30, metavar="SECONDS", help="for each call")
    add("--json", type=Path, metavar="FILE")
    options = parser.parse_args()

    races = list(_races(options))
    for race in races:
        if not _is_sound(race):
            print(f"A run failed, or the values differ: {race}", file=sys.stderr)
    if options.json:
        machine.save(options.json, {**machine.describe(), "results": [x._asdict() for x in races]})
    print(table(list(filter(_is_sound, races))))
    return 0 if all(map(_is_sound, races)) else 1


if __name__ == "__main__":
    sys.exit(main())
