"""One small circulation, with its dense incidence matrix, for the tests of the structures."""

from types import SimpleNamespace

import numpy as np
import pytest

from jaxflow.exact import Program
from jaxflow.methods.robust._reduction import ArcsAndLayout, reduce
from jaxflow.network import padded_sizes
from jaxflow.tree import Analysis
from tests.support.families import grid


@pytest.fixture(scope="session")
def network():
    """A grid of 225 nodes, with loops, parallel arcs, fixed arcs and negative costs."""
    rng, instance = np.random.default_rng(0), grid(15)
    tail, head = np.append(instance.tail, [5, 60, 0]), np.append(instance.head, [5, 60, 1])
    sizes = padded_sizes(instance.num_nodes, tail.size)
    tables = Analysis([(tail, head, instance.num_nodes)], sizes, "cpu")
    tree, system = tables.tree, ArcsAndLayout(tables.network, tables.layout)
    arcs, nodes = tree.num_arcs, tree.num_nodes
    used = (np.arange(arcs) < tail.size) & (np.arange(arcs) % 37 != 1)
    down, up = rng.integers(1, 20, (2, arcs)) * used.astype(float)
    identity = np.eye(nodes)
    incidence = identity[np.asarray(tree.tail)] - identity[np.asarray(tree.head)]
    program = Program(
        cost=rng.integers(-20, 100, arcs) * used.astype(float),
        supply=incidence.T @ np.round(rng.uniform(-down, up)),
        down=down,
        up=up,
        amount_scale=np.float64(20),
        cost_scale=np.float64(50),
        whole_amounts=np.True_,
        whole_costs=np.True_,
        budget=np.int32(10**6),
    )
    circulation = reduce(system, program)
    live = np.asarray(circulation.live)
    incidence = np.vstack([incidence, identity, -identity]) * live[:, None]

    def project(scale, direction):
        """P_w v, by dense least squares."""
        basis = scale[:, None] * incidence[:, : instance.num_nodes]
        orthogonal = np.linalg.qr(basis)[0]
        return orthogonal @ (orthogonal.T @ direction)

    return SimpleNamespace(
        tree=tree,
        system=system,
        program=program,
        circulation=circulation,
        live=live,
        incidence=incidence,
        project=project,
    )
