"""Programs for a method's kernels, with no driver to refine what they propose."""

import jax
import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linprog

from jaxflow.exact import Program
from jaxflow.network import build_network
from tests.support.families import FAMILIES

NODES, ARCS = 1024, 4096
KINDS = pytest.mark.parametrize(
    ("whole_amounts", "whole_costs"), [(True, True), (True, False), (False, True), (False, False)]
)


def padded(values, size):
    return np.pad(np.asarray(values, float), (0, size - len(values)))


class Case:
    def __init__(self, tail, head, cost, supply, down, up):
        self.network = build_network(np.asarray(tail), np.asarray(head), NODES, ARCS)
        self.cost, self.down, self.up = (padded(x, ARCS) for x in (cost, down, up))
        self.supply = padded(supply, NODES)
        ends = np.concatenate([self.network.tail, self.network.head])
        entries = np.repeat([1.0, -1.0], ARCS), (ends, np.tile(np.arange(ARCS), 2))
        self.outflow = sparse.csr_array(entries, shape=(NODES, ARCS))

    @property
    def program(self):
        whole = all((x == np.round(x)).all() for x in (self.supply, self.down, self.up))
        most = np.abs(self.supply).max()
        return Program(
            *(self.cost, self.supply, self.down, self.up, most + 1, np.abs(self.cost).max() + 1),
            whole_amounts=np.bool_(whole),
            whole_costs=(self.cost == np.round(self.cost)).all(),
            budget=np.int32(1),
            tolerance=np.float64(0 if whole else 1e-11 * most),
        )

    def received(self, proposal):
        """On the host, once it is seen to be within the bounds."""
        found = jax.device_get(proposal)
        assert ((-self.down <= found.flow) & (found.flow <= self.up)).all()
        return found._replace(potential=found.potential + found.correction)

    def is_in_kilter(self, found):
        reduced = self.cost - self.outflow.T @ found.potential
        low, high = found.flow == -self.down, found.flow == self.up
        return low[reduced > 1e-9].all() and high[reduced < -1e-9].all()

    def check_optimum(self, found):
        whole_amounts, whole_costs = self.program.whole_amounts, self.program.whole_costs
        assert found.finished and not found.cut.any() and self.is_in_kilter(found)
        assert self.unrouted(found) <= (0 if whole_amounts else 1e-11)
        assert self.cost @ found.flow == pytest.approx(self.reference().fun, abs=1e-8)
        assert not whole_amounts or (found.flow % 1 == 0).all()
        assert not whole_costs or (found.potential % 1 == 0).all()

    def check_cut(self, found):
        """Its supply cannot leave, or its demand cannot enter."""
        side = self.outflow.T @ found.cut
        most = self.up @ (side > 0) + self.down @ (side < 0)
        least = -self.down @ (side > 0) - self.up @ (side < 0)
        assert found.finished and self.reference().status == 2
        assert not least - 0.05 < self.supply @ found.cut < most + 0.05

    def unrouted(self, found):
        return np.abs(self.supply - self.outflow @ found.flow).sum()

    def reference(self):
        bounds = np.stack([-self.down, self.up], 1)
        return linprog(self.cost, A_eq=self.outflow, b_eq=self.supply, bounds=bounds)


def random_case(seed, whole_amounts=True, whole_costs=True, feasible=True):
    """With loops, parallel and dead arcs, a hub, and costs of both signs."""
    rng = np.random.default_rng(seed)
    tail, head = rng.integers(0, 40, (2, 150))
    tail[:30] = 0
    down, up = rng.integers(0, 9, (2, 150)) * (rng.random((2, 150)) < [[0.3], [0.9]])
    flow = rng.integers(-down, up + 1) * (1 if feasible else 4)
    supply = np.bincount(tail, flow, 40) - np.bincount(head, flow, 40)
    cost = rng.integers(-3, 9, 150) * (1 if whole_costs else rng.choice([0.1, np.pi], 150))
    unit = 1 if whole_amounts else 0.1
    return Case(tail, head, cost, unit * supply, unit * down, unit * up)


def family_case(name, amount=1, price=1):
    p = FAMILIES[name](32)
    up = np.full(p.tail.size, np.abs(p.supply).sum()) if p.capacity is None else p.capacity
    return Case(p.tail, p.head, price * p.cost, amount * p.supply, 0 * up, amount * up)
