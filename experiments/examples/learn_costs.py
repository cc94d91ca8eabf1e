"""Learns arc costs on a grid from observed flows, through `smoothing` and through perturbations.

python -m experiments.examples.learn_costs --plot docs/images/learn_costs.png

A hidden function turns each arc's features into its cost. The model sees features, supplies and
optimal flows, and never a cost. Regret is the true cost of the flow that the model's costs give,
over that of the optimum, less one. The smoothed loss is trained twice: once with each step's
solutions as the `start` of the next, and once without.
"""

import argparse
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
import optax
from jaxtyping import Array, Float, PRNGKeyArray

import jaxflow
from experiments.timing import markdown, number

FEATURES = 4
CAPACITY = 2.0
WAYS = ("smoothing", "smoothing-with-start", "perturbations")
_Arcs = Float[Array, "*batch arcs"]
_Nodes = Float[Array, "*batch nodes"]


class Instances(NamedTuple):
    features: Float[Array, "*batch arcs features"]
    supply: _Nodes
    cost: _Arcs
    flow: _Arcs


class CostModel(eqx.Module):
    """One network for all arcs. Costs have mean one, for an optimal flow ignores their scale."""

    network: eqx.nn.MLP

    def __init__(self, key: PRNGKeyArray) -> None:
        self.network = eqx.nn.MLP(FEATURES, "scalar", 32, 2, key=key)

    def __call__(self, features: Float[Array, "arcs features"]) -> _Arcs:
        return len(features) * jax.nn.softmax(jax.vmap(self.network)(features))


Start = jaxflow.Solution | None
Loss = Callable[[_Arcs, _Nodes, _Arcs, PRNGKeyArray, Start], tuple[Float[Array, ""], Start]]
"""Of costs, supplies, the seen flow, a key and a start. It also gives a solution, if it has one."""


class Training(NamedTuple):
    regret: dict[int, float]
    """On unseen instances, by the number of training steps taken."""
    seconds: float
    """In training steps, without compilation."""
    solver_steps: float
    """The mean for a smoothed solve."""


@jax.jit
def optimal_flows(graph: jaxflow.Graph, cost: _Arcs, supply: _Nodes) -> jaxflow.Solution:
    return jax.vmap(lambda c, s: jaxflow.solve(graph, c, s, CAPACITY))(cost, supply)


def draw(graph: jaxflow.Graph, side: int, count: int, rng: np.random.Generator) -> Instances:
    """Each instance sends a unit from half of the left column to half of the right one."""
    features = rng.normal(size=(count, graph.num_arcs, FEATURES)).astype(np.float32)
    a, b, c, _ = np.moveaxis(features, -1, 0)
    cost = np.exp(0.6 * a + np.sin(2 * b) * 0.6 + 0.4 * np.abs(c))
    supply = np.zeros((count, side, side), np.float32)
    half = np.tile(np.arange(side) < side // 2, (count, 1))
    supply[:, :, 0] += rng.permuted(half, axis=1)
    supply[:, :, -1] -= rng.permuted(half, axis=1)
    supply = supply.reshape(count, -1)
    flow = optimal_flows(graph, cost, supply).check().flow
    return Instances(*jax.device_put((features, supply, cost)), flow)


def regret(graph: jaxflow.Graph, model: CostModel, unseen: Instances) -> float:
    predicted = jax.vmap(model)(unseen.features)
    flow = optimal_flows(graph, predicted, unseen.supply).check().flow
    paid, best = (np.einsum("ia,ia->i", unseen.cost, x) for x in (flow, unseen.flow))
    return float(np.mean(paid / best - 1))


def through_smoothing(graph: jaxflow.Graph, smoothing: float) -> Loss:
    """The squared error of the smoothed flow."""

    def loss(cost: _Arcs, supply: _Nodes, seen: _Arcs, key: PRNGKeyArray, start: Start) -> tuple:
        solution = jaxflow.solve(graph, cost, supply, CAPACITY, smoothing=smoothing, start=start)
        return ((solution.flow - seen) ** 2).sum(), solution

    return loss


def through_perturbations(graph: jaxflow.Graph, sigma: float, samples: int) -> Loss:
    """The Fenchel-Young loss, whose gradient is the seen flow less the mean perturbed one."""

    def loss(cost: _Arcs, supply: _Nodes, seen: _Arcs, key: PRNGKeyArray, start: Start) -> tuple:
        perturbed = optax.perturbations.make_perturbed_fun(
            lambda cost: jaxflow.solve(graph, cost, supply, CAPACITY).flow,
            num_samples=samples,
            sigma=sigma,
            noise=optax.perturbations.Normal(),
        )
        return cost @ (seen - jax.lax.stop_gradient(perturbed(key, cost))), None

    return loss


def train(
    model: CostModel,
    loss: Loss,
    start: Start,
    seen: Instances,
    evaluate: Callable[[CostModel], float],
    options: argparse.Namespace,
) -> Training:
    """With a first `start`, each step's solutions start the next."""
    optimiser = optax.adam(optax.cosine_decay_schedule(1e-2, options.steps))

    @eqx.filter_jit
    def step(model: CostModel, state: optax.OptState, key: PRNGKeyArray, start: Start) -> tuple:
        def mean_loss(model: CostModel) -> tuple[Float[Array, ""], Start]:
            cost, keys = jax.vmap(model)(seen.features), jax.random.split(key, len(seen.flow))
            losses, solutions = jax.vmap(loss)(cost, seen.supply, seen.flow, keys, start)
            return losses.mean(), solutions

        slope, solutions = eqx.filter_grad(mean_loss, has_aux=True)(model)
        updates, state = optimiser.update(slope, state)
        return eqx.apply_updates(model, updates), state, solutions

    state, curve = optimiser.init(eqx.filter(model, eqx.is_array)), {0: evaluate(model)}
    keys, seconds, solver_steps = (
        jax.random.split(jax.random.key(options.seed), options.steps),
        0,
        0,
    )
    jax.block_until_ready(step(model, state, keys[0], start))  # compiles, off the clock
    for index, key in enumerate(keys, 1):
        began = time.perf_counter()
        model, state, solutions = jax.block_until_ready(step(model, state, key, start))
        seconds += time.perf_counter() - began
        if solutions is not None:
            solver_steps += float(np.mean(solutions.check().steps))
        if start is not None:
            start = solutions
        if index % max(options.steps // 10, 1) == 0 or index == options.steps:
            curve[index] = evaluate(model)
    return Training(curve, seconds, solver_steps / options.steps)


def plot(curves: dict[str, dict[int, float]], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6, 3.4), layout="constrained")
    axes = figure.subplots()
    # A start changes no solution, so two of the curves coincide.
    for (name, curve), style in zip(curves.items(), ("o-", "x--", "s-"), strict=False):
        axes.plot(list(curve), [100 * x for x in curve.values()], style, label=name)
    axes.set(xlabel="training steps", ylabel="regret on unseen instances (%)", ylim=(0, None))
    axes.legend()
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=120)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--side", type=int, default=5)
    add("--instances", type=int, default=16, help="to train on, all in each step")
    add("--unseen", type=int, default=128, help="instances to measure the regret on")
    add("--steps", type=int, default=100)
    add("--smoothing", type=float, default=0.05)
    add("--sigma", type=float, default=0.2, help="of the perturbations")
    add("--samples", type=int, default=4, help="perturbations of each instance")
    add("--ways", nargs="+", choices=WAYS, default=WAYS, help="each compiles for a while")
    add("--seed", type=int, default=0)
    add("--plot", type=Path, default=Path("results/learn_costs.png"), metavar="FILE")
    options = parser.parse_args()
    counts = options.instances, options.steps, options.unseen, options.samples
    if options.side < 2 or min(*counts, options.smoothing, options.sigma) <= 0:
        parser.error("the side must be at least 2, and the other numbers positive")

    graph, rng = jaxflow.Graph.grid((options.side,) * 2), np.random.default_rng(options.seed)
    seen, unseen = (draw(graph, options.side, n, rng) for n in (options.instances, options.unseen))
    model = CostModel(jax.random.key(options.seed))
    smoothed = through_smoothing(graph, options.smoothing)
    first = optimal_flows(graph, jax.vmap(model)(seen.features), seen.supply)
    ways = {
        "smoothing": (smoothed, None),
        "smoothing-with-start": (smoothed, first),
        "perturbations": (through_perturbations(graph, options.sigma, options.samples), None),
    }
    runs = {
        name: train(model, *ways[name], seen, lambda model: regret(graph, model, unseen), options)
        for name in options.ways
    }
    rows = [["untrained", f"{runs[options.ways[0]].regret[0]:.1%}", "", ""]]
    for name, (curve, seconds, steps) in runs.items():
        rows.append(
            [name, f"{curve[options.steps]:.1%}", number(seconds), f"{steps:.1f}" * (steps > 0)]
        )
    print(markdown(["training", "regret", "seconds", "steps of a solve"], rows))
    plot({name: run.regret for name, run in runs.items()}, options.plot)


if __name__ == "__main__":
    main()
