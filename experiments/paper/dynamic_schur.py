"""What updating and sparsifying Schur complements costs, and what it gives.

    python -m experiments.paper.dynamic_schur             # work and time against K and ε
    python -m experiments.paper.dynamic_schur --accuracy  # errors and entries kept

Each run writes JSON and plots, and prints Markdown tables.
"""

import argparse
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure

import jaxflow
from experiments import machine
from jaxflow._graph import tables_of
from jaxflow.cholesky import factorise
from jaxflow.laplacian._updatable import updatable
from jaxflow.schur._paths import fronts_above, fronts_of
from jaxflow.schur._sparsify import OVERSAMPLING
from tests.support.families import FAMILIES
from tests.support.schur import entries_by_level, spectral_error

Row = dict[str, Any]
ROOT = Path(__file__).parents[2]
COUNTED = (1, 4, 16, 64, 256, 1024, 4096, 16384)
SIZED = (0.0, 0.125, 0.25, 0.5, 1.0, 2.0)


def build(family: str, side: int) -> jaxflow.Graph:
    instance = FAMILIES[family](side, 0)
    return jaxflow.Graph(instance.tail, instance.head, instance.num_nodes)


def spread(rng: np.random.Generator, size: int, decades: float = 8) -> np.ndarray:
    return 10 ** rng.uniform(-decades / 2, decades / 2, size)


def median_seconds(run: Callable[[Any], Any], inputs: Sequence[Any]) -> float:
    """The first call compiles, and is not counted."""
    seconds = []
    for value in inputs:
        start = time.perf_counter()
        jax.block_until_ready(run(value))
        seconds.append(time.perf_counter() - start)
    return float(np.median(seconds[1:]))


class Updated:
    """A Laplacian that is overwritten in place."""

    def __init__(self, lap: jaxflow.Laplacian) -> None:
        self.lap = lap.reweight([-1], 0.0, donate=True)

    def reweight(self, change: tuple[np.ndarray, np.ndarray]) -> jaxflow.Laplacian:
        self.lap = self.lap.reweight(*change, donate=True)
        return self.lap

    def refresh(self, weights: np.ndarray) -> jaxflow.Laplacian:
        self.lap = self.lap.with_weights(weights, donate=True)
        return self.lap


def draw_changes(
    graph: jaxflow.Graph, side: int, count: int, pattern: str, rng: np.random.Generator, draws: int
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Arcs of a grid with new weights: anywhere, or those nearest to a random node."""
    row, column = np.divmod(np.asarray(graph.tail), side)

    def arcs() -> np.ndarray:
        if pattern == "scattered":
            return rng.choice(graph.num_arcs, count, replace=False)
        y, x = rng.integers(side, size=2)
        return np.argpartition((row - y) ** 2 + (column - x) ** 2, count - 1)[:count]

    return [(arcs(), spread(rng, count)) for _ in range(draws)]


@jax.jit
def _listed(structure: Any, arcs: jax.Array) -> jax.Array:
    return fronts_above(structure.tree, structure.links, fronts_of(structure.links, arcs))


def touched(lap: jaxflow.Laplacian, changes: Sequence[tuple[np.ndarray, Any]]) -> Row:
    """The mean number of fronts that an update visits, and of their vertices without padding."""
    tree, links, _ = lap._structure
    vertices = np.append(np.asarray(tree.rows, int) - 1, 0)  # without the ground
    counts = []
    for arcs, _ in changes:
        ids = np.pad(arcs, (0, COUNTED[-1] - arcs.size), constant_values=-1)
        fronts = np.asarray(_listed(lap._structure, ids))
        counts.append([(fronts != links.none).sum(), vertices[fronts].sum()])
    return dict(zip(("tree nodes", "vertices"), np.mean(counts, 0).tolist(), strict=True))


def megabytes(graph: jaxflow.Graph, epsilon: float) -> float:
    """The size of a Laplacian's arrays, from their shapes alone."""
    tree = tables_of(graph, ["tree"]).tree
    structure, state = jax.eval_shape(
        lambda tree: updatable(tree, np.ones(tree.num_arcs), epsilon, OVERSAMPLING), tree
    )
    return (
        sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves((structure, state))) / 1e6
    )


def measure_side(side: int, options: argparse.Namespace, results: dict[str, Any]) -> None:
    graph, rng = build("grid", side), np.random.default_rng(side)
    tables, weights = tables_of(graph, ["layout"]), spread(rng, graph.num_arcs)
    padded = jax.device_put(np.pad(weights, (0, tables.network.num_arcs - weights.size)))
    ground, plain = jax.device_put(np.zeros(tables.network.num_nodes)), jax.jit(factorise)
    full = median_seconds(lambda weights: plain(tables.layout, weights, ground), [padded] * 4)
    results["memory"].append({"side": side} | {f"ε = {e:g}": megabytes(graph, e) for e in SIZED})

    for epsilon in [0.0, *(e for s, e in options.sampled if s == side)]:
        held = Updated(jaxflow.Laplacian(graph, weights, epsilon, jax.random.key(0)))
        changes = draw_changes(graph, side, 16, "neighbouring", rng, options.draws + 1)
        results["epsilons"].append(
            {
                "side": side,
                "ε": epsilon,
                "default factorisation, ms": 1e3 * full,
                "all weights, ms": 1e3 * median_seconds(held.refresh, [weights] * 3),
                "16 neighbours, ms": 1e3 * median_seconds(held.reweight, changes),
                "MB": megabytes(graph, epsilon),
            }
        )
        for pattern in ("neighbouring", "scattered") if epsilon == 0 else ():
            for count in (count for count in COUNTED if count <= graph.num_arcs):
                changes = draw_changes(graph, side, count, pattern, rng, options.draws + 1)
                row = {"side": side, "arcs": pattern, "K": count} | touched(held.lap, changes)
                row["vertices / √(mK)"] = row["vertices"] / np.sqrt(graph.num_arcs * count)
                row["ms"] = row["speed-up"] = None
                if count <= options.most_timed:
                    seconds = median_seconds(held.reweight, changes[: 4 if count > 16 else None])
                    row["ms"], row["speed-up"] = 1e3 * seconds, full / seconds
                results["updates"].append(row)
        del held


def plot_updates(results: dict[str, Any], path: Path) -> None:
    figure = Figure(figsize=(13, 4), layout="constrained")
    axes = figure.subplots(1, 3)
    exact = [row for row in results["epsilons"] if row["ε"] == 0]
    for index, full in enumerate(exact):
        side, colour = full["side"], f"C{index}"
        for pattern, style in ("scattered", "o-"), ("neighbouring", "s--"):
            rows = [r for r in results["updates"] if (r["side"], r["arcs"]) == (side, pattern)]
            counts = np.array([row["K"] for row in rows])
            for axis, name in zip(axes, ("tree nodes", "vertices", "ms"), strict=True):
                values = np.array([row[name] for row in rows], float)
                axis.loglog(counts, values, style, color=colour, label=f"{side}, {pattern}")
        root = [row["vertices"] / row["vertices / √(mK)"] for row in rows]
        axes[1].loglog(counts, root, ":", color=colour)
        axes[2].axhline(full["default factorisation, ms"], color=colour, linestyle=":")
    titles = "Tree nodes visited", "Their vertices (dotted: √(mK))", "ms (dotted: factorising anew)"
    for axis, title in zip(axes, titles, strict=True):
        axis.set(title=title, xlabel="arcs changed, K")
    axes[0].legend(title="side of the grid", fontsize="small")
    figure.savefig(path, dpi=90)


def plot_epsilons(results: dict[str, Any], path: Path) -> None:
    figure = Figure(figsize=(13, 4), layout="constrained")
    memory, *times = figure.subplots(1, 3)
    for index, sizes in enumerate(results["memory"]):
        side, style = sizes["side"], {"marker": "o", "color": f"C{index}"}
        memory.semilogy(SIZED, [sizes[f"ε = {e:g}"] for e in SIZED], label=side, **style)
        rows = [row for row in results["epsilons"] if row["side"] == side]
        for axis, name in zip(times, ("all weights, ms", "16 neighbours, ms"), strict=True):
            axis.semilogy([row["ε"] for row in rows], [row[name] for row in rows], **style)
            axis.set(title=f"Changing {name}", xlabel="ε")
    memory.set(title="Memory, MB", xlabel="ε")
    memory.legend(title="side of the grid")
    figure.savefig(path, dpi=90)


def verdicts(results: dict[str, Any]) -> list[str]:
    """Whether sparsifying paid, for each size and ε that was timed."""
    exact = {row["side"]: row for row in results["epsilons"] if row["ε"] == 0}
    return [
        f"Side {row['side']}, ε = {row['ε']:g}, over the exact mode: "
        + "; ".join(
            f"{name} × {row[name] / exact[row['side']][name]:.2f}"
            for name in ("all weights, ms", "16 neighbours, ms", "MB")
        )
        for row in results["epsilons"]
        if row["ε"] > 0
    ]


def measure_accuracy(options: argparse.Namespace, results: dict[str, Any]) -> None:
    for case in options.graphs:
        family, side = case.split(":")
        graph, rng = build(family, int(side)), np.random.default_rng(0)
        exact = jaxflow.Laplacian(graph, 1.0)
        for constant in options.constants:
            key = jax.random.key(0)
            lap = jaxflow.Laplacian(graph, 1.0, options.epsilon, key, oversampling=constant)
            levels = entries_by_level(lap)
            kept, dense = (sum(row[name] for row in levels) for name in ("kept", "dense entries"))
            row = {"graph": f"{family} {side}", "oversampling": constant, "kept": kept / dense}
            for name, decades in ("equal weights", 0), ("eight decades", 8):
                errors = []
                for _ in range(options.draws):
                    weights = spread(rng, graph.num_arcs, decades)
                    lap = lap.with_weights(weights)
                    errors.append(spectral_error(lap, exact.with_weights(weights)))
                row[name] = max(errors)
            results["errors"].append(row)
            print(row, file=sys.stderr)
            if constant == OVERSAMPLING:
                results[f"levels of {family} {side}"] = levels


def markdown(rows: list[Row]) -> str:
    def text(value: Any) -> str:
        if isinstance(value, float):
            return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
        return "" if value is None else f"{value:,}" if isinstance(value, int) else value

    lines = [list(rows[0]), ["---"] * len(rows[0]), *([*map(text, row.values())] for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def side_and_epsilon(text: str) -> tuple[int, float]:
    side, epsilon = text.split(":")
    return int(side), float(epsilon)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--sides", type=int, nargs="+", default=[256, 512, 1024])
    add("--most-timed", type=int, default=256, help="the largest K to time; all are counted")
    add(
        "--sampled",
        type=side_and_epsilon,
        nargs="*",
        default=[(256, 0.5), (256, 1.0)],
        metavar="SIDE:EPSILON",
        help="the sparsified cases to time; each takes its own compilation",
    )
    add("--draws", type=int, default=5, help="random repeats of each measurement")
    add("--accuracy", action="store_true", help="measure errors and entries kept instead")
    add("--graphs", nargs="+", default=["mesh:160", "volume:64"], metavar="FAMILY:SIDE")
    add("--constants", type=float, nargs="+", default=[0.001, 0.002, OVERSAMPLING])
    add("--epsilon", type=float, default=0.5, help="for --accuracy")
    add("--out", type=Path, default=ROOT / "results", help="folder for the JSON")
    add("--images", type=Path, default=ROOT / "docs" / "images", help="folder for the plots")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    tables: dict[str, Any]
    if options.accuracy:
        tables = {"errors": []}
        measure_accuracy(options, tables)
        machine.save(options.out / "dynamic_schur_accuracy.json", machine.describe() | tables)
    else:
        tables = {"updates": [], "epsilons": [], "memory": []}
        options.images.mkdir(parents=True, exist_ok=True)
        for side in options.sides:
            measure_side(side, options, tables)
            machine.save(options.out / "dynamic_schur.json", machine.describe() | tables)
            plot_updates(tables, options.images / "laplacian-updates.png")
            plot_epsilons(tables, options.images / "laplacian-epsilon.png")
            print(f"side {side} is done", file=sys.stderr)
    for name, rows in tables.items():
        print(f"### {name.capitalize()}\n\n{markdown(rows)}\n")
    if not options.accuracy:
        print("\n".join(verdicts(tables)))


if __name__ == "__main__":
    main()
