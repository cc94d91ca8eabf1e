"""The benchmark families, as plain NumPy arrays: `FAMILIES[name](side, seed)`.

Each instance has about side**2 nodes and is feasible. Supply is positive at sources.
Capacity is None where arcs are uncapacitated.
"""

import lzma
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.spatial import Delaunay, KDTree


class Instance(NamedTuple):
    num_nodes: int
    tail: np.ndarray
    head: np.ndarray
    cost: np.ndarray
    capacity: np.ndarray | None
    supply: np.ndarray


def _both_ways(a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.concatenate([a, b]), np.concatenate([b, a])


def _lattice(*shape: int) -> tuple[np.ndarray, np.ndarray]:
    ids = np.arange(np.prod(shape)).reshape(shape)
    axes = [np.moveaxis(ids, axis, 0) for axis in range(len(shape))]
    return _both_ways(
        np.concatenate([x[:-1].ravel() for x in axes]),
        np.concatenate([x[1:].ravel() for x in axes]),
    )


def _supply_of(n: int, tail: np.ndarray, head: np.ndarray, flow: np.ndarray) -> np.ndarray:
    return (np.bincount(tail, flow, n) - np.bincount(head, flow, n)).astype(np.int64)


def _random_data(n: int, tail: np.ndarray, head: np.ndarray, rng: np.random.Generator) -> Instance:
    capacity = rng.integers(1, 1001, tail.size)
    supply = _supply_of(n, tail, head, rng.integers(0, capacity + 1))
    return Instance(n, tail, head, rng.integers(1, 10_001, tail.size), capacity, supply)


def grid(side: int, seed: int = 0) -> Instance:
    """Random costs and capacities, a supply at every node: flow stays local."""
    return _random_data(side * side, *_lattice(side, side), np.random.default_rng(seed))


def crossing(side: int, seed: int = 0) -> Instance:
    """Flow crosses a congested grid from its left column to its right one."""
    rng = np.random.default_rng(seed)
    tail, head = _lattice(side, side)
    capacity = rng.integers(1, 1001, tail.size) + 300 * (head == tail + 1)
    supply = np.zeros((side, side), np.int64)
    supply[:, 0], supply[:, -1] = 300, -300
    cost = rng.integers(1, 10_001, tail.size)
    return Instance(side * side, tail, head, cost, capacity, supply.ravel())


def mesh(side: int, seed: int = 0) -> Instance:
    """A Delaunay mesh with lengths as costs; capacities bind on a smooth long-range flow."""
    return delaunay(side * side, seed)


def delaunay(n: int, seed: int = 0) -> Instance:
    """`mesh`, with any number of nodes."""
    rng = np.random.default_rng(seed)
    points = rng.random((n, 2))
    corners = Delaunay(points).simplices
    pairs = np.sort(np.concatenate([corners[:, c] for c in ([0, 1], [1, 2], [0, 2])]), axis=1)
    tail, head = _both_ways(*np.unique(pairs, axis=0).T.astype(np.int64))
    step = (points[head] - points[tail]) * np.sqrt(n)
    length = np.linalg.norm(step, axis=1)
    wind = np.sin(2 * np.pi * (points[tail] + points[head]) / 2 + rng.random(2))
    flow = np.maximum(0, np.rint(100 * (step * wind).sum(axis=1) / length)).astype(np.int64)
    cost = np.ceil(1000 * length).astype(np.int64)
    capacity = flow + rng.integers(1, 201, tail.size)
    return Instance(n, tail, head, cost, capacity, _supply_of(n, tail, head, flow))


def emd(side: int, seed: int = 0) -> Instance:
    """Earth mover's distance, L1 ground cost, between two smooth images."""
    rng = np.random.default_rng(seed)

    def image() -> np.ndarray:
        field = gaussian_filter(rng.standard_normal((side, side)), side / 16)
        density = np.exp(field / field.std()).ravel()
        return rng.multinomial(1000 * side * side, density / density.sum())

    tail, head = _lattice(side, side)
    return Instance(side * side, tail, head, np.ones(tail.size, np.int64), None, image() - image())


def residues(side: int, seed: int = 0) -> Instance:
    """Phase unwrapping's shape: nearby unit sources and sinks, smooth costs."""
    rng = np.random.default_rng(seed)
    n = side * side
    tail, head = _lattice(side, side)
    field = gaussian_filter(rng.standard_normal((side, side)), 8)
    coherence = 1 / (1 + np.exp(-2 * field / field.std())).ravel()
    quality = np.minimum(coherence[tail], coherence[head])
    jumps = rng.random(tail.size) < 0.15 * (1 - quality) ** 2
    cost = 1 + np.rint(1000 * quality).astype(np.int64)
    return Instance(n, tail, head, cost, None, _supply_of(n, tail, head, jumps))


def volume(side: int, seed: int = 0) -> Instance:
    """A three-dimensional lattice: separable, not planar."""
    k = round(side ** (2 / 3))
    return _random_data(k**3, *_lattice(k, k, k), np.random.default_rng(seed))


def scattered(side: int, seed: int = 0) -> Instance:
    """Eight random arcs to a node, and `side` sources and sinks: no separator is small."""
    rng, n = np.random.default_rng(seed), side * side
    # A ring of dear, wide arcs makes any supplies feasible.
    ring = rng.permutation(n)
    tail, head = np.hstack([rng.integers(0, n, (2, 7 * n)), [ring, np.roll(ring, -1)]])
    cost = np.append(rng.integers(1, 10_001, 7 * n), np.full(n, 10_000))
    capacity = np.append(rng.integers(1, 1001, 7 * n), np.full(n, 1000 * side))
    supply, ends = np.zeros(n, np.int64), rng.choice(n, (2, side), replace=False)
    supply[ends] = rng.multinomial(1000 * side, np.full(side, 1 / side), 2) * [[1], [-1]]
    return Instance(n, tail, head, cost, capacity, supply)


def complete(side: int, seed: int = 0) -> Instance:
    """Transport between two clouds of `side` points at squared distances, by `side`² arcs."""
    rng = np.random.default_rng(seed)
    sources, sinks = rng.normal(size=(2, side, 2))
    squares = np.square(sources[:, None] - (sinks * [1.5, 0.7] + 1)).sum(-1)
    tail, head = np.indices((side, side)).reshape(2, -1)
    supply = (1 + rng.multinomial(100 * side, np.full(side, 1 / side), 2)) * [[1], [-1]]
    cost = np.rint(1e4 * squares).astype(np.int64).ravel()
    return Instance(2 * side, tail, side + head, cost, None, supply.ravel())


def periods(side: int, seed: int = 0, weeks: int = 52) -> Instance:
    """A network in time: each week, a site ships to its four nearest, or keeps its stock."""
    rng, sites = np.random.default_rng(seed), max(5, side * side // weeks)
    places, n = rng.random((sites, 2)) * np.sqrt(sites), weeks * sites
    nearest = KDTree(places).query(places, 5)[1][:, 1:]
    origin, target = _both_ways(np.arange(sites).repeat(4), nearest.ravel())
    length = np.linalg.norm(places[origin] - places[target], axis=1)
    week, route = np.nonzero(np.arange(weeks)[:, None] + 1 + length.astype(int) < weeks)
    arrival, kept = week + 1 + length[route].astype(int), np.arange(n - sites)
    tail = np.append(week * sites + origin[route], kept)
    head = np.append(arrival * sites + target[route], kept + sites)
    freight = np.ceil(1000 * length[route]).astype(np.int64)
    cost = np.append(freight, rng.integers(1, 100, kept.size))
    capacity = rng.integers(20, 200, tail.size)
    flow = rng.integers(0, capacity + 1) * (rng.random(tail.size) < 0.1)
    return Instance(n, tail, head, cost, capacity, _supply_of(n, tail, head, flow))


def road(path: str | Path, seed: int = 0) -> Instance:
    """A hundred depots serve every junction of a real road graph.

    The file is an xz-compressed edge list in the PACE 2016 format, such as NY.gr.xz of
    github.com/ben-strasser/road-graphs-pace16.
    """
    rng = np.random.default_rng(seed)
    with lzma.open(path, "rt") as lines:
        tail, head = _both_ways(*(np.loadtxt(lines, np.int64, comments=("c", "p")).T - 1))
    n = int(tail.max()) + 1
    supply = -rng.integers(1, 11, n)
    supply[rng.choice(n, 100, replace=False)] += rng.multinomial(-supply.sum(), [0.01] * 100)
    length = np.tile(rng.integers(1, 10_001, tail.size // 2), 2)
    return Instance(n, tail, head, length, None, supply)


class Network(NamedTuple):
    """A maximum-flow instance."""

    num_nodes: int
    tail: np.ndarray
    head: np.ndarray
    capacity: np.ndarray
    source: int
    sink: int


def _with_terminals(side: int, capacity: np.ndarray, tie: np.ndarray) -> Network:
    """A square lattice whose positive ties are arcs from the source, and negative to the sink."""
    source, sink = side * side, side * side + 1
    tail, head = _lattice(side, side)
    fed, drained = np.flatnonzero(tie > 0), np.flatnonzero(tie < 0)
    tail = np.concatenate([tail, np.full(fed.size, source), drained])
    head = np.concatenate([head, fed, np.full(drained.size, sink)])
    capacity = np.concatenate([capacity, tie[fed], -tie[drained]]).astype(np.int64)
    return Network(sink + 1, tail, head, capacity, source, sink)


def segmentation(side: int, seed: int = 0, smoothness: float = 200) -> Network:
    """The graph cut of an image of noisy blobs, with a terminal arc at nearly every pixel."""
    rng = np.random.default_rng(seed)
    blobs = gaussian_filter(rng.standard_normal((side, side)), side / 32).ravel() > 0
    image = np.where(blobs, 30, -30) + rng.normal(0, 40, side * side)
    tail, head = _lattice(side, side)
    likeness = np.exp(-(((image[tail] - image[head]) / 60) ** 2))
    return _with_terminals(side, 1 + np.rint(smoothness * likeness), np.rint(image))


def channel(side: int, seed: int = 0) -> Network:
    """A grid of random capacities between a source on its left and a sink on its right."""
    tie = np.zeros((side, side), np.int64)
    tie[:, 0], tie[:, -1] = 10**4, -(10**4)
    capacity = np.random.default_rng(seed).integers(1, 1001, 4 * side * (side - 1))
    return _with_terminals(side, capacity, tie.ravel())


NETWORKS: dict[str, Callable[[int, int], Network]] = {
    f.__name__: f for f in (segmentation, channel)
}
FAMILIES: dict[str, Callable[[int, int], Instance]] = {
    f.__name__: f
    for f in (grid, crossing, mesh, emd, residues, volume, scattered, complete, periods)
}
