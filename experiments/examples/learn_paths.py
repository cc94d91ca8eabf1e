"""Learns costs from shortest paths, through `smoothing` and `Quadratic` of several sizes.

python -m experiments.examples.learn_paths

One unit crosses a grid from corner to corner. The model and the hidden costs are those of
`learn_costs`, so costs have mean one. The loss is the squared error of the flow, and regret is the
true cost of the path that the learnt costs give on unseen grids, over the shortest, less one.
"""

import argparse
import functools

import equinox as eqx
import jax
import numpy as np
import optax
from jaxtyping import Array, Float

import jaxflow
from experiments.examples.learn_costs import CostModel, Instances, draw, optimal_flows, regret
from experiments.timing import markdown

SIZES = 10.0, 1.0, 0.1, 0.01, 0.001


def paths(graph: jaxflow.Graph, side: int, count: int, rng: np.random.Generator) -> Instances:
    drawn, supply = draw(graph, side, count, rng), np.zeros((count, side * side), np.float32)
    supply[:, 0], supply[:, -1] = 1, -1
    return drawn._replace(supply=supply, flow=optimal_flows(graph, drawn.cost, supply).check().flow)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=12)
    parser.add_argument("--instances", type=int, default=8)
    parser.add_argument("--steps", type=int, default=30)
    options = parser.parse_args()

    graph, rng = jaxflow.Graph.grid((options.side,) * 2), np.random.default_rng(0)
    seen, unseen = (paths(graph, options.side, options.instances, rng) for _ in range(2))
    first, optimiser = CostModel(jax.random.key(0)), optax.adam(2e-2)

    @eqx.filter_jit
    def step(way: str, size: Float[Array, ""], model: CostModel, state: optax.OptState) -> tuple:
        softened = (
            {"smoothing": size} if way == "smoothing" else {"convex": jaxflow.Quadratic(size)}
        )
        solve = functools.partial(jaxflow.solve, graph, capacity=1.0, **softened)

        def loss(model: CostModel) -> Float[Array, ""]:
            flow = jax.vmap(solve)(jax.vmap(model)(seen.features), seen.supply).flow
            return ((flow - seen.flow) ** 2).sum(1).mean()

        update, state = optimiser.update(eqx.filter_grad(loss)(model), state)
        return eqx.apply_updates(model, update), state

    def learnt(way: str, size: float) -> str:
        model, state = first, optimiser.init(eqx.filter(first, eqx.is_array))
        for _ in range(options.steps):
            model, state = step(way, np.array(size, np.float32), model, state)
        return f"{regret(graph, model, unseen):.1%}"

    print(f"Untrained: {regret(graph, first, unseen):.1%}", flush=True)
    rows = [[way, *(learnt(way, size) for size in SIZES)] for way in ("smoothing", "Quadratic")]
    print(markdown(["size", *(f"{size:g}" for size in SIZES)], rows))


if __name__ == "__main__":
    main()
