"""Seeded linear problems with something large beside them, which leaves their answer known.

SciPy solves each part alone, at a scale of 1. Every problem has the same numbers of nodes and of
arcs, so that all share their compiled programs.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.optimize import linprog

import jaxflow
from jaxflow import Status
from tests.support.certificates import Rejected, require
from tests.support.reference import incidence

NODES, ARCS = 32, 128
CHANGES = "part", "joined part", "trunk", "connectors", "penalty", "dear arcs", "toll", "shortage"


class Case:
    """A problem under construction, with its optimal flow and each entry's own scales."""

    def __init__(self, rng: np.random.Generator, dtype: type) -> None:
        self.rng, self.dtype, self.penalty, self.feasible = rng, dtype, None, True
        self.supply, self.arcs = np.zeros(0), np.zeros((0, 7))
        self.own = self.add_part(1, 1)

    def add_nodes(self, supply: Any) -> np.ndarray:
        self.supply = np.append(self.supply, supply)
        return np.arange(self.supply.size - len(supply), self.supply.size)

    def add_arcs(self, tail, head, cost, capacity=np.inf, flow=0, amount=1, price=1) -> None:
        columns = np.broadcast_arrays(tail, head, cost, capacity, flow, amount, price)
        self.arcs = np.vstack([self.arcs, np.column_stack(columns)])

    def add_part(self, amount: float, price: float) -> np.ndarray:
        """Random costs give it one optimal flow. A ring with no limits keeps it feasible."""
        rng, n = self.rng, int(self.rng.integers(3, 12))
        ring, extra = np.arange(n), rng.integers(n, size=(2, rng.integers(n, 3 * n + 1)))
        tail, head = np.append(ring, extra[0]), np.append(np.roll(ring, 1), extra[1])
        cost = rng.uniform(0.1, 1, tail.size) * np.where(np.arange(tail.size) < n, 3, 1)
        limited = (np.arange(tail.size) >= n) & (rng.random(tail.size) < 0.7)
        capacity = np.where(limited, rng.uniform(0.05, 1, tail.size), np.inf)
        cost[limited & (rng.random(tail.size) < 0.1)] *= -1
        supply = rng.normal(size=n) * (rng.random(n) < 0.7)
        supply[0] += 1
        supply[-1] -= supply.sum()
        bounds = [(0, x) for x in capacity]
        flow = linprog(cost, A_eq=incidence(n, tail, head), b_eq=supply, bounds=bounds).x
        nodes = self.add_nodes(amount * supply)
        scaled = price * cost, amount * capacity, amount * flow
        self.add_arcs(nodes[tail], nodes[head], *scaled, amount, price)
        return nodes

    def change(self, name: str) -> None:
        rng, node = self.rng, self.rng.choice(self.own)
        large = 10 ** rng.uniform(2, 14)
        if name in ("part", "joined part"):
            amount, price = rng.choice([[large, 1], [1, large], [large, 1 / large], [large, large]])
            other = rng.choice(self.add_part(amount, price))
            if name == "joined part":
                self.add_arcs([node, other], [other, node], 0, flow=np.nan)
        elif name == "trunk":
            source, sink = self.add_nodes([large, -large])
            self.add_arcs([source, node], [node, sink], 1, flow=large, amount=large)
        elif name == "connectors":
            ends, capacity = rng.choice(self.own, 2), rng.choice([np.inf, large])
            zones = self.add_nodes([0, 0])
            self.add_arcs(np.append(ends, zones), np.append(zones, ends), 0, capacity, np.nan)
        elif name == "penalty":
            self.penalty = 1e3 * np.abs(self.arcs[:, 2]).max()
            self.penalty = max(self.penalty, 10 ** rng.uniform(3, 30))
        elif name == "dear arcs":
            least = np.log10(1e3 * np.abs(self.arcs[:, 2]).max())
            cost = 10 ** rng.uniform(least, 30)
            self.add_arcs(*rng.integers(self.supply.size, size=(2, 8)), cost, price=cost)
        elif name == "toll":
            # A source moves behind a gate, with half as much again so that the arc is plainly used.
            node = self.own[self.supply[self.own].argmax()]
            sent = 1.5 * self.supply[node]
            self.supply[node] -= sent
            self.add_arcs(self.add_nodes([sent]), node, large, flow=sent, price=large)
        elif name == "shortage":
            self.supply[node] -= 1.001
            self.add_arcs(self.add_nodes([1.001]), node, 1, 1.0)
            self.feasible = False

    def arrays(self) -> list[np.ndarray]:
        """The columns of the arcs and then the supplies, filled up with idle loops and nodes."""
        idle = np.tile([0, 0, 1, 0, 0, 1, 1], (ARCS - len(self.arcs), 1))
        return [*np.vstack([self.arcs, idle]).T, np.pad(self.supply, (0, NODES - self.supply.size))]


def generate(index: int, seed: int = 0, dtype: type = np.float64) -> tuple[Case, list[str]]:
    """One change that the index picks, and up to two more."""
    rng = np.random.default_rng([seed, index])
    chosen = {CHANGES[index % len(CHANGES)], *rng.choice(CHANGES[:-1], rng.integers(3)).tolist()}
    if "joined part" in chosen:
        chosen.discard("part")
    if "shortage" in chosen:
        chosen -= {"penalty", "dear arcs"}
    case = Case(rng, dtype)
    # Whatever must be dearer than all else comes last.
    names = sorted(chosen, key=lambda name: (name == "penalty", name == "dear arcs", name))
    for name in names:
        case.change(name)
    if {"joined part", "trunk"} <= chosen:
        # Between two large parts, a small one is as precise as the lesser.
        amounts = case.arcs[:, 5]
        amounts += np.unique(amounts)[-2:].min()
    return case, names


class Outcome(NamedTuple):
    changes: list[str]
    status: str
    failure: str | None


def check(case: Case, solution: jaxflow.Solution, gradient: Any = None) -> None:
    """Each flow is right to its own part's precision, and so are the objective and its gradient."""
    tail, head, cost, capacity, flow, amount, price, _ = case.arrays()
    require(solution.status == (Status.OPTIMAL if case.feasible else Status.INFEASIBLE), "status")
    if not case.feasible:
        return
    epsilon, known = float(np.finfo(case.dtype).eps), ~np.isnan(flow)
    share, flow = max(1e-9, 500 * epsilon), np.nan_to_num(flow)
    for name, found in ("flow", solution.flow), ("gradient in cost", gradient and gradient[0]):
        if found is not None:
            wrong = known & ~(np.abs(found - flow) <= share * amount)
            require(not wrong.any(), f"the {name} is wrong on arc {wrong.argmax()}")
    error = abs(float(solution.objective) - cost @ flow)
    require(error <= share * (price * amount) @ (flow > 0), f"the objective is off by {error}")
    if gradient is not None:
        # The gradient in the supplies is right if it is a potential that proves the known flow.
        potential = np.asarray(gradient[1], float)
        ends = potential[tail.astype(int)], potential[head.astype(int)]
        reduced = cost - ends[0] + ends[1]
        # An array of floats rounds each potential, but none need be larger than the costs in use.
        level = np.minimum(np.abs(ends).sum(0), 1e5 * np.abs(cost[flow > 0]).max())
        noise = share * price + 4 * epsilon * level
        wrong = (reduced > noise) & (flow > share * amount)
        wrong |= (reduced < -noise) & (flow < capacity - share * amount)
        require(not wrong.any(), f"the gradient in supply is wrong across arc {wrong.argmax()}")
        wrong = np.abs(gradient[2] - np.where(capacity > 0, np.minimum(reduced, 0), 0)) > noise
        require(not wrong.any(), f"the gradient in capacity is wrong on arc {wrong.argmax()}")


def run(
    index: int, seed: int = 0, bits: int = 64, platform: str | None = None, **options: Any
) -> Outcome:
    """Solve, differentiate and judge one problem, with the options of `solve`."""
    case, names = generate(index, seed, np.float64 if bits == 64 else np.float32)
    tail, head, cost, capacity, *_, supply = case.arrays()
    graph = jaxflow.Graph(tail.astype(int), head.astype(int), NODES, platform=platform)
    penalty = None if case.penalty is None else case.dtype(case.penalty)

    def objective(data: Any) -> Any:
        solution = jaxflow.solve(graph, *data, penalty=penalty, **options)
        return solution.objective, solution

    with jax.enable_x64(bits == 64):
        data = tuple(x.astype(case.dtype) for x in (cost, supply, capacity))
        gradient, solution = jax.device_get(jax.grad(objective, has_aux=True)(data))
    status, failure = Status(int(solution.status)), None
    try:
        if status != Status.NOT_CONVERGED:
            check(case, solution, gradient)
    except Rejected as error:
        failure = str(error)
    return Outcome(names, status.name, failure)
