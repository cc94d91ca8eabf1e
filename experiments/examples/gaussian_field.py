"""Learns the parameters of a Gaussian field on a mesh from the likelihood of noisy readings.

python -m experiments.examples.gaussian_field --plot docs/images/gaussian_field.png

The field's precision is `Q = stiffness K + screening M`, where K has the cotangent weights and M
the nodes' areas. The readings y add their own precision P to its diagonal. With m the posterior
mean, minus twice the log likelihood is `logdet(Q + P) - logdet Q - logdet P + yᵀ P (y - m)`.
"""

import argparse
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import minimize
from scipy.spatial import Delaunay

import jaxflow
from experiments.examples.mesh_transport import disc

TRUE = {"stiffness": 1.0, "screening": 20.0, "noise": 0.3}


def main() -> None:
    from matplotlib.figure import Figure

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nodes", type=int, default=16000)
    parser.add_argument("--plot", type=Path, default=Path("results/gaussian_field.png"))
    options = parser.parse_args()

    rng, nodes, points = np.random.default_rng(0), options.nodes, disc(options.nodes)
    faces = Delaunay(points).simplices
    tail, head = np.roll(faces, 1, 1), np.roll(faces, -1, 1)
    position = points @ [1, 1j]
    side = position[head] - position[tail]  # the one opposite each corner
    area = abs((side[:, :1] * side[:, 1:2].conj()).imag) / 2
    cotangent = -(np.roll(side, 1, 1) * np.roll(side, -1, 1).conj()).real / (4 * area)
    mass = np.bincount(faces.ravel(), np.repeat(area / 3, 3))
    # Each triangle has its own three arcs. Those opposite an obtuse angle have negative weights.
    graph = jaxflow.Graph(tail.ravel(), head.ravel())

    def field(stiffness: float, screening: float, more: jax.Array | float = 0) -> jaxflow.Laplacian:
        ground = screening * mass + more
        return jaxflow.Laplacian(graph, stiffness * cotangent.ravel(), ground=ground)

    # A demand with covariance Q gives potentials with covariance Q⁻¹.
    slope = rng.normal(size=(len(faces), 1, 2)) @ [1, 1j] * np.sqrt(TRUE["stiffness"] / (4 * area))
    demand = np.bincount(faces.ravel(), (side * slope).real.ravel())
    demand += np.sqrt(TRUE["screening"] * mass) * rng.normal(size=nodes)
    truth = np.asarray(field(TRUE["stiffness"], TRUE["screening"]).solve(demand))
    seen = (rng.random(nodes) < 0.6) & (abs(position - 0.35) > 0.3)
    readings = seen * (truth + TRUE["noise"] * rng.normal(size=nodes))

    @jax.jit
    @jax.value_and_grad
    def loss(logarithms: jax.Array) -> jax.Array:
        stiffness, screening, noise = jnp.exp(logarithms)
        precision = seen / noise**2
        prior, posterior = field(stiffness, screening), field(stiffness, screening, precision)
        misfit = (precision * readings) @ (readings - posterior.solve(precision * readings))
        return (posterior.logdet() - prior.logdet() + misfit) / seen.sum() + 2 * jnp.log(noise)

    start = np.log([5.0, 200.0, 1.0])
    fit = minimize(
        lambda x: jax.tree.map(np.float64, loss(x)), start, jac=True, method="L-BFGS-B", tol=1e-6
    )
    stiffness, screening, noise = learnt = np.exp(fit.x)
    print(f"{(cotangent < 0).sum():,} of {cotangent.size:,} weights are negative")
    for (name, true), first, value in zip(TRUE.items(), np.exp(start), learnt, strict=True):
        print(f"{name}: from {first:.3g}, learnt {value:.3g}, true {true:.3g}")

    precision = jnp.asarray(seen / noise**2)
    mean = field(stiffness, screening, precision).solve(precision * readings)
    variance = jax.grad(lambda more: field(stiffness, screening, more).logdet())(precision)
    covered = (abs(mean - truth) < 1.96 * np.sqrt(variance)).mean()
    print(f"after {fit.nfev} gradients, the 95% intervals cover {covered:.1%} of the nodes")

    figure = Figure(figsize=(12, 3), layout="constrained")
    shared = {"cmap": "RdBu_r", "vmin": -2.5, "vmax": 2.5}
    pictures = {
        "The field": (truth, shared),
        "Noisy readings": (np.where(seen, readings, np.nan), shared),
        "Posterior mean": (mean, shared),
        "Posterior deviation": (np.sqrt(variance), {}),
    }
    for (title, (values, style)), axes in zip(pictures.items(), figure.subplots(1, 4), strict=True):
        dots = axes.scatter(*points.T, 50000 / nodes, values, linewidths=0, **style)
        figure.colorbar(dots, shrink=0.8)
        axes.set(title=title, aspect=1)
        axes.set_axis_off()
    options.plot.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.plot, dpi=90)


if __name__ == "__main__":
    main()
