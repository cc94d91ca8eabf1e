"""Convex problems whose answer is known, and stays so beside values of a far larger scale.

A problem is built from its optimum: the flow and the potentials are drawn, and the costs follow
from the conditions of optimality. Its derivatives come from those conditions by dense algebra.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

import jaxflow

# Every problem is padded to these, so that all share their programs.
NODES, ARCS = 64, 256
CHANGES = "separate", "trunk", "connectors", "penalty", "dear arcs", "toll", "cordon"
_PRECISION = 1e-6


@dataclasses.dataclass
class Case:
    """The first `known` arcs are the original's, and the others carry what the changes add."""

    tail: np.ndarray
    head: np.ndarray
    cost: np.ndarray
    lower: np.ndarray
    capacity: np.ndarray
    weight: np.ndarray
    exponent: np.ndarray
    flow: np.ndarray
    """NaN where it is not unique."""
    unit: np.ndarray
    """The scale to which each flow is judged."""
    supply: np.ndarray
    smoothing: float
    known: int
    penalty: float | None = None
    price: float = 1.0
    """The largest scale of a marginal cost."""
    changes: tuple[str, ...] = ()

    def add_nodes(self, supply) -> np.ndarray:
        self.supply = np.append(self.supply, supply)
        return np.arange(self.supply.size - np.size(supply), self.supply.size)

    def add_arcs(self, tail, head, **values) -> None:
        plain = dict.fromkeys(("cost", "lower", "weight", "flow"), 0)
        plain |= {"capacity": np.inf, "exponent": 2, "unit": 1}
        for name, new in (plain | values | {"tail": tail, "head": head}).items():
            old = getattr(self, name)
            setattr(self, name, np.append(old, np.broadcast_to(new, np.shape(tail))))

    def outflow(self, flow: np.ndarray) -> np.ndarray:
        nodes = self.supply.size
        return np.bincount(self.tail, flow, nodes) - np.bincount(self.head, flow, nodes)


def _original(rng: np.random.Generator, smoothing: float, whole: bool) -> Case:
    nodes = rng.integers(3, 17)
    arcs = rng.integers(nodes + 1, 4 * nodes)
    tail = np.append(np.arange(1, nodes), rng.integers(0, nodes, arcs - nodes + 1))
    head = (tail + rng.integers(1, nodes, arcs)) % nodes
    head[: nodes - 1] = rng.integers(0, tail[: nodes - 1])
    # Linear arcs and all that are sure to be free lie on a tree, so the optimum is unique.
    tree = np.arange(arcs) < nodes - 1
    flow = rng.integers(1, 6, arcs) * 1.0 if whole else rng.uniform(0.5, 5, arcs)
    state = rng.choice(["free", "empty", "full"], arcs, p=[0.45, 0.4, 0.15])
    state[tree & (rng.random(arcs) < 0.8) | (smoothing > 0)] = "free"
    state[0] = "free"
    flow[state == "empty"] = 0
    lower = np.where((state == "free") & (rng.random(arcs) < 0.2), -np.inf, 0)
    capacity = np.where(state == "full", flow, flow + rng.choice([1, 10, np.inf], arcs))
    exponent = np.full(arcs, rng.choice([1.5, 2, 2, 3, 5]))
    weight = 10 ** rng.uniform(-1, 1, arcs) / 3 ** (exponent - 2)
    weight[tree & (lower == 0) & (rng.random(arcs) < 0.2)] = 0
    potential = rng.uniform(0, 10, nodes)
    cost = potential[tail] - potential[head] - weight * flow ** (exponent - 1)
    cost += rng.uniform(0.1, 5, arcs) * ((state == "empty") * 1.0 - (state == "full"))
    if smoothing:
        cost += smoothing / (flow - lower) - smoothing / (capacity - flow)
    arrays = tail, head, cost, lower, capacity, weight, exponent, flow, np.ones(arcs)
    case = Case(*arrays, np.zeros(nodes), smoothing, arcs)
    case.supply = case.outflow(flow)
    return case


def draw(seed: int) -> Case:
    """One change, or for every third seed two. Every fifth problem is smoothed."""
    rng = np.random.default_rng(seed)
    smoothing = 10 ** rng.uniform(-3, 0) if seed % 5 == 4 else 0.0
    # Under a barrier, a cycle of no cost has no optimum.
    allowed = [name for name in CHANGES if not (smoothing and name == "connectors")]
    changes = rng.choice(allowed, 1 + (seed % 3 == 0), replace=False)
    # A fraction would be lost in the sum with a trunk's flow.
    case = _original(rng, smoothing, "trunk" in changes or rng.random() < 0.5)
    nodes = case.supply.size
    case.changes = tuple(name for name in _CHANGE if name in changes)
    for name in case.changes:
        _CHANGE[name](case, nodes, rng)
    return case


def _separate(case: Case, nodes: int, rng: np.random.Generator) -> None:
    """Another problem, with larger flows, or prices, or both."""
    amount, price = 2.0 ** (
        rng.integers(0, 47, 2) * [[1, 0], [1, 0], [0, 1], [1, 1]][rng.integers(4)]
    )
    other = _original(rng, case.smoothing / (amount * price), rng.random() < 0.5)
    ends = case.add_nodes(amount * other.supply)
    case.add_arcs(
        ends[other.tail],
        ends[other.head],
        **{name: amount * getattr(other, name) for name in ("lower", "capacity", "flow", "unit")},
        cost=price * other.cost,
        weight=price * other.weight / amount ** (other.exponent - 1),
        exponent=other.exponent,
    )
    case.price = price
    # An idle bridge may join the two. Its flow must be zero, whatever it costs.
    if rng.random() < 0.3 and case.supply[ends].sum() == 0 == case.supply[:nodes].sum():
        case.add_arcs([0], ends[:1], cost=1, weight=1, lower=-np.inf)


def _trunk(case: Case, nodes: int, rng: np.random.Generator) -> None:
    """Large flows that end at one or two of the nodes."""
    ends = rng.choice(nodes, rng.integers(1, 3), replace=False)
    flow = np.round(10 ** rng.uniform(3, 14, ends.size))
    case.supply[ends] -= flow
    case.add_arcs(case.add_nodes(flow), ends, flow=flow, unit=flow, cost=rng.integers(2))


def _connectors(case: Case, nodes: int, rng: np.random.Generator) -> None:
    """Each supply moves to a zone, which hangs on two arcs of no cost."""
    zones = case.add_nodes(case.supply[:nodes])
    case.supply[:nodes] = 0
    ends = np.append(np.arange(nodes), zones), np.append(zones, np.arange(nodes))
    case.add_arcs(*ends, flow=np.nan, capacity=rng.choice([np.inf, np.inf, 1e18]))


def _toll(case: Case, nodes: int, rng: np.random.Generator) -> None:
    """The largest supply first crosses a dear bridge."""
    node, toll = case.supply[:nodes].argmax(), 10 ** rng.uniform(0, 14)
    flow, case.supply[node] = case.supply[node], 0
    bridge = {"flow": flow, "unit": max(abs(flow), 1), "lower": min(2 * flow, 0), "cost": toll}
    case.add_arcs(case.add_nodes([flow]), [node], **bridge)
    case.price = max(case.price, toll)


def _cordon(case: Case, nodes: int, rng: np.random.Generator) -> None:
    """A toll to leave a set of nodes, which is paid back on entry. Its sum with a cost rounds."""
    toll = 10 ** rng.uniform(0, 7)
    level = toll * (rng.random(case.supply.size) < 0.5)
    case.cost = case.cost + (level[case.tail] - level[case.head])
    case.price = max(case.price, toll)


def _unpaid(case: Case, rng: np.random.Generator) -> float:
    """Under a barrier t, an arc of cost c carries t / c."""
    return 10 ** rng.uniform(np.log10(case.price) + (10 if case.smoothing else 3), 30)


def _dear_arcs(case: Case, nodes: int, rng: np.random.Generator) -> None:
    case.add_arcs(*rng.integers(0, case.supply.size, (2, 4)), cost=_unpaid(case, rng))


def _penalty(case: Case, nodes: int, rng: np.random.Generator) -> None:
    case.penalty = _unpaid(case, rng)


_CHANGE = {
    "cordon": _cordon,
    "trunk": _trunk,
    "toll": _toll,
    "connectors": _connectors,
    "separate": _separate,
    "dear arcs": _dear_arcs,
    "penalty": _penalty,
}


def _flow_gradient(case: Case, pull: np.ndarray) -> np.ndarray:
    """Of `pull · flow` in the original's costs: solve `H x + B y = -pull`, `Bᵀ x = 0`."""
    own = slice(case.known)
    flow, down, up = (
        x[own] for x in (case.flow, case.flow - case.lower, case.capacity - case.flow)
    )
    free, exponent = (down > 0) & (up > 0), case.exponent[own]
    flow, down, up, exponent = flow[free], down[free], up[free], exponent[free]
    curvature = case.weight[own][free] * (exponent - 1) * flow ** (exponent - 2)
    curvature += case.smoothing * (down**-2.0 + up**-2.0)
    unit = np.eye(case.supply.size)
    incidence = unit[case.tail[own][free]] - unit[case.head[own][free]]
    matrix = np.block([[np.diag(curvature), incidence], [incidence.T, 0 * unit]])
    gradient = np.zeros(case.known)
    right = np.append(-pull[free], np.zeros(len(unit)))
    gradient[free] = np.linalg.lstsq(matrix, right)[0][: free.sum()]
    return gradient


def judge(case: Case) -> tuple[str, int]:
    """`right`, a status that is no answer, or what is wrong; and the steps taken."""
    padded, arcs = dataclasses.replace(case), case.tail.size
    padded.add_nodes(np.zeros(NODES - case.supply.size))
    padded.add_arcs(*np.zeros((2, ARCS - arcs), int), capacity=0)
    graph = jaxflow.Graph(padded.tail, padded.head, NODES)
    pull = np.cos(np.arange(ARCS)) * (np.arange(ARCS) < case.known)

    def solve(cost):
        found = jaxflow.solve(
            graph,
            *(cost, padded.supply, padded.capacity, padded.lower),
            convex=jaxflow.Power(padded.weight, padded.exponent),
            smoothing=case.smoothing,
            penalty=case.penalty,
        )
        return found.flow @ pull, found

    gradient, found = jax.grad(solve, has_aux=True)(jnp.asarray(padded.cost))
    status, steps = jaxflow.Status(int(found.status)), int(found.steps)
    if status != jaxflow.Status.OPTIMAL:
        return status.name, steps
    flow, right = np.asarray(found.flow)[:arcs], np.nan_to_num(case.flow)
    terms = case.cost * right, case.weight * np.abs(right) ** case.exponent / case.exponent
    # A barrier pays t on each arc that it keeps off a dear bound.
    unpaid = case.smoothing * NODES * bool({"penalty", "dear arcs"} & {*case.changes})
    through = np.abs(case.supply) + sum(
        np.bincount(ends, np.abs(right), case.supply.size) for ends in (case.tail, case.head)
    )
    unit = np.ones(case.supply.size)
    np.maximum.at(unit, case.tail, case.unit)
    faults = {
        "flow": np.abs(flow - case.flow) > _PRECISION * case.unit,
        "conservation": np.abs(case.outflow(flow) - case.supply) > 1e-8 * (through + unit),
        "objective": abs(found.objective - np.sum(terms)) > 1e-8 * np.abs(terms).sum() + unpaid,
        "gradient": ~np.isclose(
            gradient[: case.known], _flow_gradient(case, pull[: case.known]), 1e-4, 1e-5
        ),
    }
    wrong = [name for name, marks in faults.items() if np.any(marks)]
    return f"wrong {' and '.join(wrong)}" if wrong else "right", steps
