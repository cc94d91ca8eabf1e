"""Records a release in a folder named for its version. A later one never rewrites that folder.

Version 0.1 is commit 08bfbde, 0.2 is f54765b, and 0.3 is 190594e. Each was recorded by the script
of its day. Of all but the last, only the pickles are kept.

git worktree add ../released 190594e
PYTHONPATH=../released python tests/released/record.py 0.3
"""

import json
import lzma
import operator
import pickle
import re
import sys
from pathlib import Path

import interface
import jax
import numpy as np

import jaxflow
from jaxflow import formats

HERE = Path(__file__).parent
RELEASE = Path(jaxflow.__file__).parents[1]
# The manual never offered these.
INTERNAL = {"run", "propose", "propose_after", "needs", "as_simplex", "starts_locally"}
INTERNAL |= {"size", "stretch", "windows", "buffer_size", "padding", "takes_convex"}
COMMANDS = [
    "solve small.min",
    "solve small.min --json",
    "solve small.min -o flow.sol --method predictor-corrector --max-steps 200",
    "solve small.min --method robust",
    "solve written.min",
    "solve written.min.gz --json",
    "solve real.min",
    "solve short.min --json",
    "solve short.min",
    "solve endless.min --json",
    "solve small.max",
    "solve small.max --json",
    "solve absent.min",
    "solve --arcs arcs.csv --nodes nodes.csv",
    "solve --arcs arcs.csv --nodes nodes.csv --json --output flow.json",
    "solve --arcs arcs-comma.csv --nodes nodes-comma.csv --decimal , --encoding cp1252 -o flow.csv",
    "demo",
    "emd a.csv b.csv",
    "emd a.csv b.csv --normalize",
    "unwrap phase.int --width 4 -o phase.npy",
    "solve small.min --method shortest-paths",
    "solve short.min --penalty 100",
    "solve short.min --penalty 100 --surplus --json",
    "solve --arcs arcs.csv --nodes nodes.csv --column cost=cost --column capacity= --surplus",
    "emd a.csv b.csv --penalty 0.5 --no-header --no-index",
    "unwrap phase.int --width 4 --dtype complex64 --byte-order little --period 360 -o phase.npy",
]


def objects():
    graph = jaxflow.Graph([0, 0, 1], [1, 2, 2], 4)
    cost, supply = np.array([1, 5, 1]), np.array([4, 0, -4, 0])
    ids = np.arange(16 * 16).reshape(16, 16)
    tail = np.append(ids[:, :-1], ids[:-1])
    lattice = jaxflow.Graph(tail, np.append(ids[:, 1:], ids[1:]))
    weights = 1.0 + np.arange(tail.size) % 7
    small = jaxflow.Laplacian(graph, [1.0, 2.0, 3.0])
    analysed = jaxflow.Graph(lattice.tail, lattice.head, platform="gpu")
    jax.tree.leaves(analysed)
    return {
        "graph": graph,
        "no arcs": jaxflow.Graph([], [], 2),
        "lattice": lattice,
        "optimal": jaxflow.solve(graph, cost, supply, 3),
        "infeasible": jaxflow.solve(graph, cost, supply, 1),
        "batch": jax.vmap(lambda x: jaxflow.solve(graph, cost, supply, x))(np.array([3.0, 1.0])),
        "max flow": jaxflow.max_flow(graph, [5, 1, 3], 0, 2),
        "laplacian": small.reweight([1], [0.5]),
        "laplacians": jax.vmap(small.with_weights)(np.array([[1.0, 2, 3], [4, 5, 6]])),
        "spoilt laplacian": jax.jit(lambda x: small.reweight(x, 1.0))(np.array([7])),
        "sampled": jaxflow.Laplacian(lattice, weights, 0.5, jax.random.key(3), oversampling=1e-3),
        "predictor-corrector": jaxflow.PredictorCorrector(max_steps=77),
        "robust": jaxflow.RobustPath(rate=0.25, epsilon=0.5, key=jax.random.key(5), max_steps=99),
        "status": jaxflow.Status.UNBOUNDED,
        "error": formats.FormatError("small.min", 3, "a cause"),
        "problem": jaxflow.read_dimacs(interface.FILES / "small.min"),
        "max problem": jaxflow.read_dimacs_max(interface.FILES / "small.max"),
        "arrays": formats.parse_dimacs(interface.FILES / "small.min"),
        "max arrays": formats.parse_dimacs(interface.FILES / "small.max"),
        "network": formats.read_tables(interface.FILES / "arcs.csv", interface.FILES / "nodes.csv"),
        "analysed": analysed,
        "stack": jaxflow.Graph.stack([jaxflow.Graph([0], [1]), jaxflow.Graph([0, 1], [1, 2])]),
        "penalised": jaxflow.solve(graph, cost, supply, 1, penalty=10),
        "transport": jaxflow.transport([3, 0, 0], [0, 1, 1], penalty=5),
        "automatic": jaxflow.Automatic(max_steps=55),
        "shortest paths": jaxflow.ShortestPaths(),
        "paper constants": jaxflow.RobustPath.paper_constants(100),
        "too large": jaxflow.TooLargeError("no room"),
        "solve error": jaxflow.SolveError("no optimum"),
        "functions": [jaxflow.solve, jaxflow.emd, jaxflow.unwrap, jaxflow.max_flow],
        "names": {name: operator.attrgetter(name)(jaxflow) for name in interface.public()},
        "constructors": [jaxflow.Graph.grid, jaxflow.Graph.mesh, jaxflow.Graph.stack],
        "grid": jaxflow.Graph.grid((3, 4), 8, periodic=(True, False)),
        "mesh": jaxflow.Graph.mesh([[0, 1, 2], [2, 1, 3]]),
        "graph cut": jaxflow.graph_cut(graph, [-5, 1, 4, 0], [3, 0, 1]),
        "endless flow": jaxflow.max_flow(graph, np.inf, 0, 2),
        "euclidean": jaxflow.transport(np.eye(2) * [1, 0], np.eye(2) * [0, 1], metric="euclidean"),
        "quadratic": jaxflow.Quadratic(np.array([1.0, 2, 3])),
        "power": jaxflow.Power(2.0, 1.5),
        "barrier": jaxflow.solve(jaxflow.Graph([0, 1], [1, 0]), 0.0, 0.0, smoothing=1.0),
        "concave": jax.jit(
            lambda x: jaxflow.solve(graph, cost, supply, 3, convex=lambda flow: x * flow**2)
        )(np.array([1.0, -1, 1])),
        "budgets": jaxflow.Automatic(7, scans=8, warm_share=0.25, crossover_scans=9),
        "warning": formats.FormatWarning("a guess"),
    }


def write_json(path, entries):
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def main():
    if RELEASE.resolve() == HERE.resolve().parents[1]:
        raise SystemExit("this is today's jaxflow: put the released one on PYTHONPATH")
    jax.config.update("jax_enable_x64", True)
    folder = HERE / sys.argv[1]
    (folder / "examples").mkdir(parents=True)
    names = {k: v for k, v in interface.names().items() if k.partition(".")[2] not in INTERNAL}
    write_json(folder / "names.json", names)
    write_json(folder / "options.json", interface.options())
    write_json(
        folder / "commands.json", {command: interface.outcome(command) for command in COMMANDS}
    )
    pickles = {name: pickle.dumps(thing) for name, thing in objects().items()}
    (folder / "pickles.xz").write_bytes(lzma.compress(pickle.dumps(pickles)))
    for page in [RELEASE / "README.md", *RELEASE.glob("docs/*.md")]:
        if blocks := re.findall(r"^ *```python\n.*?```\n", page.read_text(), re.M | re.S):
            (folder / "examples" / page.name.lower()).write_text("\n".join(blocks))


if __name__ == "__main__":
    main()
