"""Counting and timing stretches between restarts, at a few places on one central path."""

import math
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from experiments.paper.explicit_gate import gated_steps
from jaxflow import RobustPath
from jaxflow.exact import Program
from jaxflow.methods._iterate import resolution
from jaxflow.methods.robust._centrality import centrality, displaced
from jaxflow.methods.robust._explicit import electrical_flow, full_steps, repair
from jaxflow.methods.robust._reduction import ArcsAndLayout, PathPoint, outflow, reduce
from jaxflow.methods.robust._state import make_frame
from jaxflow.methods.robust._steps import implicit_steps
from jaxflow.network import PaddedNetwork, padded_sizes
from jaxflow.runtime.stages import stage
from jaxflow.tree import Analysis
from tests.support.families import Instance

PLACES = 1 / 6, 1 / 2, 5 / 6
"""Shares of the way from the first t to the last, in logarithms."""
# Every full update costs the same, so a few stand for a stretch.
FULL_STEPS = 12


class CentralPath:
    """One instance's central path. Building it compiles everything, and times nothing."""

    def __init__(self, instance: Instance, method: RobustPath) -> None:
        self.arcs, self.method, nodes = instance.tail.size, method, instance.num_nodes
        graph = instance.tail.astype(np.int32), instance.head.astype(np.int32), nodes
        platform = "cpu" if jax.default_backend() == "cpu" else "gpu"
        tables = Analysis([graph], padded_sizes(nodes, self.arcs), platform)
        self.system = ArcsAndLayout(tables.network, tables.layout)
        self.program = _program(tables.network, instance, method)
        self.live, _, self.start, first = reduce(self.system, self.program)
        self.frame = make_frame(tables.tree, method, self.live, np.array(method.key, np.uint32))
        self.length, self.factor = (x.item() for x in method.stretch(self.frame.size))
        self.first = float(first)
        self.last = float(jax.jit(resolution)(self.program, self.program.up).barrier)
        for steps in self.implicit, self.full, self.explicit:
            steps(self.repaired(self.start), self.first, 0)
        _newton(self.system, self.live, self.start, self.first)

    def repaired(self, point: PathPoint) -> PathPoint:
        return repair(self.system, self.program, self.live, point)

    def implicit(self, point: PathPoint, barrier: float, steps: int) -> Any:
        return implicit_steps(self.frame, point, np.float64(barrier), np.int32(steps), np.int32(0))

    def full(self, point: PathPoint, barrier: float, steps: int) -> PathPoint:
        return full_steps(self.system, self.method, self.live, point, barrier, np.int32(steps))

    def explicit(self, point: PathPoint, barrier: float, steps: int) -> PathPoint:
        return gated_steps(self.system, self.method, self.live, point, barrier, np.int32(steps))

    def measure(self, clock: Callable[[], float] = time.perf_counter) -> dict[str, Any]:
        """The steps of the whole path, and each place's counts and seconds for one stretch."""

        def timed(call: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
            start = clock()
            return jax.block_until_ready(call(*arguments)), clock() - start

        places, point, barrier = [], self.start, self.first
        for place in PLACES:
            goal = self.first * (self.last / self.first) ** place
            # A stretch leaves the point as far off the path as a real run would be.
            point = self.explicit(self._skip(point, barrier, goal), goal * self.factor, self.length)
            barrier = goal * self.factor**2
            start, restart = timed(self.repaired, jax.block_until_ready(point))
            _, explicit = timed(self.explicit, start, barrier, self.length)
            _, set_up = timed(self.full, start, barrier, 1)
            _, full = timed(self.full, start, barrier, 1 + FULL_STEPS)
            (point, work), implicit = timed(self.implicit, start, barrier, self.length)
            if not np.abs(_newton(self.system, self.live, point, barrier)[1]) < 1:
                raise RuntimeError(f"the implicit steps left the path at t = {barrier:.3g}")
            seconds = {
                "implicit": restart + implicit,
                "full": restart + set_up + (full - set_up) * (self.length - 1) / FULL_STEPS,
                "explicit": restart + explicit,
            }
            places.append(seconds | {name: int(count) for name, count in work._asdict().items()})
        links, first_row = jax.device_get((self.frame.links, self.frame.addresses.first_row))
        return {
            "m": self.arcs,
            "coordinates": int(self.live.sum()),
            "stretches": math.ceil(math.log(self.last / self.first) / math.log(self.factor)),
            "length": self.length,
            "tree_rows": int(np.diff(first_row)[links.kind < links.kind[-1]].sum()),
            "places": places,
        }

    def _skip(self, point: PathPoint, start: float, goal: float) -> PathPoint:
        for barrier in np.geomspace(start, goal, math.ceil(math.log2(start / goal) / 2) + 1)[1:]:
            for _ in range(100):
                point, offset = _newton(self.system, self.live, point, float(barrier))
                if offset < 0.5:
                    break
            else:
                raise RuntimeError(f"Newton's method did not reach the path at t = {barrier:.3g}")
        return point


def _program(network: PaddedNetwork, instance: Instance, method: RobustPath) -> Program:
    """An instance with no lower bounds, as the driver's first pass would box it."""

    def padded(values: np.ndarray, size: int) -> np.ndarray:
        return np.pad(values.astype(float), (0, size - values.size))

    capacity = instance.capacity
    if capacity is None:
        capacity = np.full(instance.tail.size, np.abs(instance.supply).sum())
    program = Program(
        cost=padded(instance.cost, network.num_arcs),
        supply=padded(instance.supply, network.num_nodes),
        down=np.zeros(network.num_arcs),
        up=padded(capacity, network.num_arcs),
        amount_scale=np.float64(np.abs(instance.supply).max()),
        cost_scale=np.float64(instance.cost.mean()),
        whole_amounts=np.True_,
        whole_costs=np.True_,
        budget=np.int32(method.max_steps),
    )
    return jax.device_put(program)


@stage()
def _newton(
    system: ArcsAndLayout, live: jax.Array, point: PathPoint, barrier: float
) -> tuple[PathPoint, Any]:
    """A damped Newton step. It only carries the experiment to the places that it measures."""
    scale, offset = (jnp.where(live, x, 0) for x in centrality(point, barrier))
    parallel, _ = electrical_flow(system, scale, outflow(system.network, scale * offset))
    length = -1 / jnp.maximum(1, 2 * jnp.abs(offset - parallel).max())
    moved = displaced(point, scale, barrier, length * (offset - parallel), length * parallel)
    return moved, jnp.abs(offset).max()
