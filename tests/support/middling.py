"""Seeded problems of middling size with real data, and a judge of the answers to them.

All are feasible, if only within the rounding of their data.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

import jaxflow
from tests.support import families
from tests.support.certificates import Problem, Rejected, check_optimal, require

# Few sizes, so that few programs are compiled: about 2,000, 15,000 and 100,000 arcs.
ARCS = 2_000, 15_000, 100_000
KINDS = "decades", "hubs", "met supply", "full arcs", "mesh", "transport"
# Real data may take this many times the steps of whole data, which are counted as at least these.
STEP_RATIO, LEAST_STEPS = 3, 20


class Outcome(NamedTuple):
    kind: str
    arcs: int
    bits: int
    steps: int
    rounded_steps: int
    failure: str | None


def _solve(problem: Problem, platform: str | None = None, **options: Any) -> jaxflow.Solution:
    graph = jaxflow.Graph(problem.tail, problem.head, problem.num_nodes, platform=platform)
    return jaxflow.solve(graph, problem.cost, problem.supply, problem.capacity, **options)


def _outflow(problem: Problem, flow: np.ndarray) -> np.ndarray:
    tail, head, nodes = problem.tail, problem.head, problem.num_nodes
    return np.bincount(tail, flow, nodes) - np.bincount(head, flow, nodes)


def _graph(kind: str, arcs: int, seed: int) -> tuple[int, np.ndarray, np.ndarray]:
    if kind == "hubs":
        leaves = 2 + np.arange(arcs // 4)
        hub, leaf = np.repeat([0, 1], leaves.size), np.tile(leaves, 2)
        return leaves.size + 2, np.append(hub, leaf), np.append(leaf, hub)
    if kind == "mesh":
        return families.mesh(int((arcs / 6) ** 0.5), seed)[:3]
    return families.grid(int((arcs / 4) ** 0.5))[:3]


def generate(kind: str, arcs: int, dtype: type, seed: int) -> tuple[Problem, np.ndarray]:
    """A problem, and a flow that meets its supply."""
    rng = np.random.default_rng(seed)
    nodes, tail, head = _graph(kind, arcs, seed)

    def spread(size: int, most: float) -> np.ndarray:
        return rng.lognormal(0, rng.uniform(0.2, most), size).astype(dtype)

    cost, capacity = spread(tail.size, 4 if kind == "decades" else 1), spread(tail.size, 2)
    problem = Problem(nodes, tail, head, cost, np.zeros(nodes), capacity)
    if kind == "met supply":
        supply = (30 * rng.normal(size=nodes)).astype(dtype)
        first = _solve(problem._replace(supply=supply), penalty=dtype(1000)).check()
        return problem._replace(supply=supply - np.asarray(first.unmet)), np.asarray(first.flow)
    if kind in ("hubs", "transport"):
        flow, capacity = spread(tail.size, 5) * (rng.random(tail.size) < 0.3), None
    else:
        capacity = spread(tail.size, 4) if kind == "decades" else capacity
        share = rng.random(tail.size)
        flow = capacity * (share < 0.5 if kind == "full arcs" else share)
    return problem._replace(supply=_outflow(problem, flow).astype(dtype), capacity=capacity), flow


def rounded(problem: Problem, flow: np.ndarray) -> Problem:
    """In whole thousandths, with a supply that the rounded flow meets."""
    cost, flow = (np.rint(1000 * x.astype(float)) for x in (problem.cost, flow))
    capacity = problem.capacity
    return problem._replace(
        cost=np.maximum(cost, 1),
        supply=_outflow(problem, flow),
        capacity=None if capacity is None else np.maximum(np.rint(1e3 * capacity), flow),
    )


def check_single(problem: Problem, solution: jaxflow.Solution) -> None:
    """The conditions of optimality, to within the rounding of float32."""
    flow, potential, cost, supply = (
        np.asarray(x, float)
        for x in (solution.flow, solution.potential, problem.cost, problem.supply)
    )
    capacity = np.inf if problem.capacity is None else problem.capacity.astype(float)
    require(((flow >= 0) & (flow <= capacity)).all(), "a flow is out of bounds")
    unrouted = np.abs(supply - _outflow(problem, flow)).sum()
    require(unrouted <= 4e-6 * (np.abs(supply).sum() + flow.sum()), "flow is not conserved")
    ends = potential[problem.tail], potential[problem.head]
    reduced = cost - ends[0] + ends[1]
    clear = np.abs(reduced) > 4e-7 * (cost + np.abs(ends).sum(0))
    gap = (np.abs(reduced) * np.where(clear, np.where(reduced > 0, flow, capacity - flow), 0)).sum()
    require(gap <= 1e-6 * cost @ flow, f"the duality gap is {gap}")


def run(
    index: int,
    seed: int = 0,
    method: Any = jaxflow.Automatic(),
    platform: str | None = None,
    sizes: tuple[int, ...] = ARCS,
) -> Outcome:
    """Solve and judge one problem. Its index picks the kind, the mode and the size in turn."""
    rest, kind = divmod(index, len(KINDS))
    bits, arcs = (32, 64)[rest % 2], sizes[rest // 2 % len(sizes)]
    with jax.enable_x64(bits == 64):
        dtype = np.float64 if bits == 64 else np.float32
        problem, flow = generate(KINDS[kind], arcs, dtype, seed * 10**6 + index)
        solution = _solve(problem, platform, method=method)
    with jax.enable_x64(True):
        whole = _solve(rounded(problem, flow), platform, method=method)
    steps, failure = (int(solution.steps), int(whole.steps)), None
    try:
        for answer in solution, whole:
            require(answer.status == jaxflow.Status.OPTIMAL, answer.message)
        if bits == 64:
            check_optimal(problem, solution.flow, solution.potential, solution.objective)
        else:
            check_single(problem, solution)
        require(steps[0] <= STEP_RATIO * max(steps[1], LEAST_STEPS), "it took too many steps")
    except Rejected as error:
        failure = str(error)
    return Outcome(KINDS[kind], problem.tail.size, bits, *steps, failure)
