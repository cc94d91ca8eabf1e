"""Flow matching with exact minibatch transport, beside the same training with random pairs.

python -m experiments.examples.flow_matching --plot docs/images/flow_matching.png

A network learns the velocity that takes noise to data along straight lines between pairs. Lines
between random pairs cross, so the learnt paths bend, and sampling needs many steps. Optimal pairs
hardly cross, so a step or two will do.
"""

import argparse
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, PRNGKeyArray

import jaxflow

Points = Float[Array, "points 2"]
Layers = list[tuple[Float[Array, "inputs outputs"], Float[Array, " outputs"]]]
WIDTHS = 3, 64, 64, 2


def data(key: PRNGKeyArray, count: int) -> Points:
    """Eight blobs on a circle."""
    which, blur = jax.random.split(key)
    angle = jax.random.randint(which, count, 0, 8) * (np.pi / 4)
    return (
        4 * jnp.stack([jnp.cos(angle), jnp.sin(angle)], 1) + jax.random.normal(blur, (count, 2)) / 4
    )


def velocity(layers: Layers, points: Points, time: Float[Array, "points 1"]) -> Points:
    values = jnp.hstack([points, time])
    for weights, bias in layers[:-1]:
        values = jax.nn.silu(values @ weights + bias)
    return values @ layers[-1][0] + layers[-1][1]


def squared_distances(x: Points, y: Points) -> Float[Array, "points points"]:
    return ((x[:, None] - y) ** 2).sum(-1)


def train(optimal: bool, steps: int, batch: int) -> Layers:
    optimiser = optax.adam(optax.cosine_decay_schedule(1e-2, steps))

    def loss(layers: Layers, key: PRNGKeyArray) -> Float[Array, ""]:
        keys = jax.random.split(key, 3)
        noise, target = jax.random.normal(keys[0], (batch, 2)), data(keys[1], batch)
        if optimal:
            target = target[jaxflow.assignment(squared_distances(noise, target)).columns]
        time, line = jax.random.uniform(keys[2], (batch, 1)), target - noise
        return ((velocity(layers, noise + time * line, time) - line) ** 2).mean()

    def step(carry: tuple[Layers, optax.OptState], key: PRNGKeyArray) -> tuple[tuple, None]:
        layers, state = carry
        updates, state = optimiser.update(jax.grad(loss)(layers, key), state)
        return (optax.apply_updates(layers, updates), state), None

    rng = np.random.default_rng(0)
    shapes = zip(WIDTHS, WIDTHS[1:], strict=False)
    layers = jax.device_put([(rng.normal(0, m**-0.5, (m, n)), np.zeros(n)) for m, n in shapes])
    keys = jax.random.split(jax.random.key(0), steps)
    return jax.lax.scan(step, (layers, optimiser.init(layers)), keys)[0][0]


def sample(layers: Layers, noise: Points, steps: int) -> Float[Array, "steps+1 points 2"]:
    """Euler's method."""

    def step(points: Points, time: Float[Array, ""]) -> tuple[Points, Points]:
        points += velocity(layers, points, jnp.full((len(points), 1), time)) / steps
        return points, points

    return jnp.concatenate([noise[None], jax.lax.scan(step, noise, jnp.arange(steps) / steps)[1]])


def plot(target: Points, paths: dict[str, tuple[Array, Points]], file: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8.5, 4.4), layout="constrained")
    panels = figure.subplots(1, len(paths), sharex=True, sharey=True)
    for axes, (name, (path, quick)) in zip(panels, paths.items(), strict=True):
        axes.plot(*target.T, ".", color="0.7", label="data")
        lines = axes.plot(*path[:, :96].transpose(2, 0, 1), color="C0", linewidth=0.6)
        lines[0].set_label("paths")
        axes.plot(*quick.T, ".", color="C1", markersize=3, label="samples in two steps")
        axes.set(title=f"Trained on {name}", aspect="equal", xticks=[], yticks=[])
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    file.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(file, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--steps", type=int, default=1500)
    add("--batch", type=int, default=128)
    add("--plot", type=Path, default=Path("results/flow_matching.png"), metavar="FILE")
    options = parser.parse_args()
    if min(options.steps, options.batch) < 2:
        parser.error("the steps and the batch must be at least 2")

    noise, target = jax.random.normal(jax.random.key(1), (512, 2)), data(jax.random.key(2), 512)
    paths = {}
    for name, optimal in {"random pairs": False, "optimal pairs": True}.items():
        layers = train(optimal, options.steps, options.batch)
        path, quick = sample(layers, noise, 50), sample(layers, noise, 2)[-1]
        paths[name] = path, quick
        costs = (squared_distances(points, target) for points in (quick, path[-1]))
        errors = [float(jaxflow.coupling(cost).check().objective) ** 0.5 for cost in costs]
        print(
            "{}: the distance to the data is {:.2f} in 2 steps and {:.2f} in 50".format(
                name, *errors
            )
        )
    plot(target, paths, options.plot)


if __name__ == "__main__":
    main()
