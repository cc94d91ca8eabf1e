"""Problems with convex costs, and a check of their conditions of optimality in NumPy."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import sparse
from scipy.ndimage import gaussian_filter
from scipy.sparse import csgraph

import jaxflow

from .families import crossing


class Convex(NamedTuple):
    tail: np.ndarray
    head: np.ndarray
    cost: np.ndarray
    supply: np.ndarray
    capacity: np.ndarray
    lower: np.ndarray
    convex: Any = None

    def graph(self, platform: str | None = None) -> jaxflow.Graph:
        return jaxflow.Graph(self.tail, self.head, self.supply.size, platform=platform)

    def solve(self, graph: jaxflow.Graph | None = None, **options: Any) -> jaxflow.Solution:
        return jaxflow.solve(graph or self.graph(), *self[2:6], convex=self.convex, **options)

    def outflow(self, flow: np.ndarray) -> np.ndarray:
        n = self.supply.size
        return np.bincount(self.tail, flow, n) - np.bincount(self.head, flow, n)


def entropy(weight: Any) -> Callable[[Any], Any]:
    weight = jnp.asarray(weight, float)
    return lambda flow: weight * flow * (jnp.log(flow) - 1)


def gallery(side: int) -> dict[str, Convex]:
    """Roads, pipes and the dual of denoising, on a grid."""
    n, tail, head, cost, capacity, supply = crossing(side)
    rng, edges = np.random.default_rng(0), tail.size // 2
    roads = Convex(tail, head, cost, supply, np.full(tail.size, np.inf), np.zeros(tail.size))
    found = {
        f"quadratic {weight:g}": roads._replace(capacity=capacity, convex=jaxflow.Quadratic(weight))
        for weight in (1e-3, 10, 1e4)
    }
    delay = jaxflow.Power(0.15 * cost / (capacity + 50.0) ** 4, 5)
    found["congestion"] = roads._replace(supply=2 * supply, convex=delay)
    found |= {f"entropy {t}": roads._replace(convex=entropy(t)) for t in (1, 1000)}
    friction, wide = 10 ** rng.uniform(-2, 2, edges), np.full(edges, np.inf)
    pipes = Convex(tail[:edges], head[:edges], np.zeros(edges), supply, wide, -wide)
    found["pipes"] = pipes._replace(convex=jaxflow.Power(friction, 2.852))
    shapes = gaussian_filter(rng.standard_normal((side, side)), side / 16) > 0
    image = shapes.ravel() + rng.normal(0, 0.1, n)
    ends = np.append(pipes.tail, np.arange(n)), np.append(pipes.head, np.full(n, n))
    fidelity = jaxflow.Quadratic(np.arange(edges + n) >= edges)
    for weight in 0.1, 1:
        limit = np.append(np.full(edges, weight), np.full(n, np.inf))
        found[f"denoising {weight}"] = Convex(
            *ends, np.zeros(limit.size), np.append(image, -image.sum()), limit, -limit, fidelity
        )
    return found


def town(side: int, trips: float, seed: int) -> Convex:
    """Congested roads from one zone to the others, each of which hangs on two free connectors."""
    grid, n, rng = jaxflow.Graph.grid((side, side)), side * side, np.random.default_rng(seed)
    corners, zones = np.arange(n), np.arange(n, 2 * n)
    tail, head = np.r_[grid.tail, corners, zones], np.r_[grid.head, zones, corners]
    time = np.append(rng.uniform(0.1, 5, grid.num_arcs), np.zeros(2 * n))
    demand = np.append(np.zeros(n), rng.lognormal(0, 3, n) * (rng.random(n) < 0.7))
    supply = -demand * (trips / demand.sum())
    supply[rng.choice(zones)] -= supply.sum()
    delay = jaxflow.Power(0.15 * time / 10 ** (4 * rng.uniform(2.5, 4.5, time.size)), 5)
    return Convex(tail, head, time, supply, np.full(time.size, np.inf), 0 * time, delay)


def with_forced_arcs(seed: int, nodes: int) -> tuple[Convex, np.ndarray]:
    """A sparse network with many arcs full or empty in some feasible flow, and its forced arcs."""
    rng = np.random.default_rng(seed)
    tail, head = rng.integers(0, nodes, (2, int(nodes * rng.uniform(1.2, 3))))
    capacity = rng.integers(1, 100, tail.size)
    odds = rng.choice([0.1, 0.3, 0.5])
    flow = np.choose(
        rng.choice(3, tail.size, p=[odds, odds, 1 - 2 * odds]),
        [0, capacity, rng.integers(0, capacity + 1)],
    )
    rises, falls = flow < capacity, flow > 0
    ends = np.append(tail[rises], head[falls]), np.append(head[rises], tail[falls])
    residual = sparse.coo_array((np.ones(ends[0].size), ends), shape=(nodes, nodes))
    label = csgraph.connected_components(residual, connection="strong")[1]
    unit = rng.choice([1.0, 0.1])
    problem = Convex(
        tail, head, rng.uniform(-5, 20, tail.size), np.zeros(nodes), unit * capacity, 0.0 * flow
    )
    return problem._replace(supply=unit * problem.outflow(flow)), label[tail] != label[head]


def forced_case(seed: int, nodes: int) -> tuple[Convex, float, Callable[..., None]]:
    """Such a network with a barrier, a power or both; its smoothing; and a check of a solution."""
    problem, forced = with_forced_arcs(seed, nodes)
    rng, arcs = np.random.default_rng([seed, 1]), problem.tail.size
    barrier = 10 ** rng.uniform(-4, 2) if seed % 2 == 0 else 0.0
    weight = 10 ** rng.uniform(-2, 1, arcs) * (rng.random(arcs) < 0.8) * (seed % 4 > 0)
    exponent = rng.choice([1.2, 1.5, 2, 3, 5])
    if seed % 4:
        problem = problem._replace(convex=jaxflow.Power(weight, exponent))

    def slope(flow: np.ndarray) -> np.ndarray:
        return weight * np.sign(flow) * np.abs(flow) ** (exponent - 1)

    return problem, barrier, lambda found: check_conditions(problem, found, slope, barrier, forced)


def check_conditions(
    problem: Convex,
    solution: jaxflow.Solution,
    slope: Callable[[np.ndarray], np.ndarray],
    barrier: float = 0.0,
    forced: np.ndarray | bool = False,
) -> None:
    """Bounds, conservation, and a marginal cost that is zero or holds the flow on a bound."""
    assert solution.status == jaxflow.Status.OPTIMAL, solution.message
    flow, potential = np.asarray(solution.flow), np.asarray(solution.potential)
    down, up = flow - problem.lower, problem.capacity - flow
    blur = 2e-9 * max(np.abs(flow).max(), np.abs(problem.supply).max(), 1e-3)
    assert down.min() >= 0 and up.min() >= 0
    assert np.abs(problem.outflow(flow) - problem.supply).max() <= blur
    assert (np.minimum(down, up)[forced] == 0).all()

    def marginal(shift: float) -> np.ndarray:
        with np.errstate(all="ignore"):
            force = barrier / (up - shift) - barrier / (down + shift) if barrier else 0
            return problem.cost + slope(flow + shift) + force - fall

    fall = potential[problem.tail] - potential[problem.head]
    allowed = 1e-6 * (np.abs(problem.cost).max() + np.abs(fall).max() + 1e-3)
    judged = ~np.asarray(forced) | (barrier == 0)
    assert not (judged & (down > blur) & ~(marginal(-blur) <= allowed)).any()
    assert not (judged & (up > blur) & ~(marginal(blur) >= -allowed)).any()
    if barrier:
        assert (np.minimum(down, up)[judged] > 0).all()
