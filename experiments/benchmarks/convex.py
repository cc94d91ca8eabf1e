"""Convex costs: against PIQP and Clarabel, in steps, with a gradient, and with forced arcs.

python -m experiments.benchmarks.convex --released PATH

`PATH` is a checkout of the release against which first calls and ordinary solves are raced, in
turns and by processor time. The peers come from PyPI, as
`piqp` and `clarabel`. Each is run once, since it compiles nothing, and is stopped at `--limit`.
"""

import argparse
import functools
import itertools
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from experiments.timing import ROOT, Job, Record, markdown, measure, number
from tests.support.families import FAMILIES, crossing, grid

WEIGHT = 10.0
PARTS = "race", "steps", "gradient", "first-call", "ordinary", "forced"
ORDINARY = "Quadratic(1)", "Power(0.1, 3)", "Power(10, 1.5)", "smoothing=1"
WIDE = {"JAX_ENABLE_X64": "1"}


def ours(side: int) -> Job:
    import jaxflow

    _, tail, head, cost, capacity, supply = crossing(side)
    graph, convex = jaxflow.Graph(tail, head), jaxflow.Quadratic(WEIGHT)
    return Job(
        lambda: jaxflow.solve(graph, cost, supply, capacity, convex=convex),
        lambda solution: {"objective": float(solution.check().objective)},
    )


def ordinary(family: str, side: int, cost_name: str) -> Job:
    import jaxflow

    nodes, tail, head, cost, capacity, supply = FAMILIES[family](side, 0)
    graph = jaxflow.Graph(tail, head, nodes)
    costs = jaxflow.Quadratic(1.0), jaxflow.Power(0.1, 3.0), jaxflow.Power(10.0, 1.5), None
    convex = costs[ORDINARY.index(cost_name)]
    options = {"smoothing": 1.0} if convex is None else {"convex": convex}
    return Job(
        lambda: jaxflow.solve(graph, cost, supply, capacity, **options),
        lambda solution: {"steps": int(solution.check().steps)},
    )


def peer(name: str, side: int) -> Job:
    _, tail, head, *data = crossing(side)
    (cost, capacity, supply), m = (part.astype(float) for part in data), tail.size
    entries = np.repeat([1.0, -1.0], m), (np.append(tail, head), np.tile(np.arange(m), 2))
    rows, unit = sparse.csc_matrix(entries)[1:], sparse.identity(m, format="csc")

    def piqp() -> Any:
        import piqp

        solver = piqp.SparseSolver()
        solver.setup(WEIGHT * unit, cost, rows, supply[1:], x_l=np.zeros(m), x_u=capacity)
        assert solver.solve() == piqp.PIQP_SOLVED
        return np.array(solver.result.x)

    def clarabel() -> Any:
        import clarabel

        settings = clarabel.DefaultSettings()
        settings.verbose = False
        cones = [clarabel.ZeroConeT(rows.shape[0]), clarabel.NonnegativeConeT(2 * m)]
        limits = np.concatenate([supply[1:], np.zeros(m), capacity])
        matrix = sparse.vstack([rows, -unit, unit], format="csc")
        found = clarabel.DefaultSolver(WEIGHT * unit, cost, matrix, limits, cones, settings).solve()
        assert found.status == clarabel.SolverStatus.Solved
        return np.array(found.x)

    run = {"PIQP": piqp, "Clarabel": clarabel}[name]
    return Job(run, lambda flow: {"objective": float(cost @ flow + WEIGHT * flow @ flow / 2)})


def steps(side: int) -> Job:
    from tests.support.convex import gallery

    def run() -> Record:
        solutions = {name: problem.solve() for name, problem in gallery(side).items()}
        return {k: "failed" if found.status else int(found.steps) for k, found in solutions.items()}

    return Job(run, lambda counts: {"steps": counts})


def loss(side: int, with_gradient: bool) -> Job:
    import jax

    import jaxflow

    _, tail, head, cost, capacity, supply = crossing(side)
    graph, convex = jaxflow.Graph(tail, head), jaxflow.Quadratic(WEIGHT)

    def squares(cost: Any, graph: jaxflow.Graph) -> Any:
        return (jaxflow.solve(graph, cost, supply, capacity, convex=convex).flow ** 2).sum()

    function = jax.jit(jax.value_and_grad(squares) if with_gradient else squares)
    return Job(functools.partial(function, cost.astype(float), graph), _finite)


def smoothed_batch() -> Job:
    import jax

    import jaxflow

    _, tail, head, _, capacity, supply = grid(12)
    graph = jaxflow.Graph(tail, head)
    costs = np.random.default_rng(0).uniform(1, 100, (64, tail.size)).astype(np.float32)
    solve = jax.vmap(lambda cost: jaxflow.solve(graph, cost, supply, capacity, smoothing=100.0))
    gradient = jax.jit(jax.grad(lambda costs: (solve(costs).flow ** 2).sum()))
    return Job(lambda: gradient(costs), _finite)


def _finite(result: Any) -> Record:
    parts = result if isinstance(result, tuple) else (result,)
    assert all(np.isfinite(part).all() for part in parts)
    return {}


def forced(count: int) -> Job:
    from tests.support.convex import forced_case

    def run() -> Record:
        tally = {"wrong": 0, "unsolved": 0, "most_steps": 0}
        for seed in range(count):
            problem, barrier, check = forced_case(seed, 200 if seed % 5 == 0 else 30)
            solution = problem.solve(smoothing=barrier)
            tally["most_steps"] = max(tally["most_steps"], int(solution.steps))
            try:
                check(solution)
            except AssertionError:
                tally["unsolved" if solution.status else "wrong"] += 1
        return tally

    return Job(run, lambda tally: tally)


def seconds(record: Record) -> str:
    if record["status"] == "failed":
        return "failed"
    return f"{'over ' * (record['status'] == 'timeout')}{number(record['seconds'])} s"


def ratio(first: Record, second: Record) -> str:
    known = "seconds" in first and "seconds" in second
    over = "over " * (first["status"] == "timeout")
    return over + number(first["seconds"] / second["seconds"]) if known else "unknown"


def race(side: int, limit: float) -> list[Any]:
    own = measure(ours, side, warm=2, environment=WIDE)
    peers = [measure(peer, name, side, warm=0, limit=limit) for name in ("PIQP", "Clarabel")]
    for record in peers:
        if "objective" in record and "objective" in own:
            np.testing.assert_allclose(own["objective"], record["objective"], 1e-6)
    faster = min(peers, key=lambda record: record.get("seconds", np.inf))
    return [side, *map(seconds, (own, *peers)), ratio(faster, own)]


def against(released: Path, rounds: int, *case: Any) -> list[Any]:
    """The steps, and the least time of any warm call and first call, in each checkout."""
    turns = [
        [measure(ordinary, *case, warm=10, checkout=x, environment=WIDE) for x in (released, ROOT)]
        for _ in range(rounds)
    ]
    old, new = zip(*turns, strict=True)
    row = [*case, f"{new[0]['steps']} for {old[0]['steps']}"]
    for calls in slice(1, None), slice(1):
        before, after = (min(min(run["cpu"][calls]) for run in runs) for runs in (old, new))
        row += [f"{number(after)} s", number(after / before)]
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--released", type=Path, metavar="PATH", help="without it, no release is compared")
    add("--parts", nargs="+", choices=PARTS, default=PARTS)
    add("--race-sides", type=int, nargs="+", default=[256, 512])
    add("--step-sides", type=int, nargs="+", default=[64, 256])
    add("--ordinary-sides", type=int, nargs="+", default=[64])
    add("--families", nargs="+", choices=FAMILIES, default=["grid", "mesh"])
    add("--rounds", type=int, default=2, help="of ordinary solves in each checkout")
    add("--gradient-side", type=int, default=128)
    add("--problems", type=int, default=2000)
    add("--limit", type=float, default=45.0, help="seconds for a peer")
    options = parser.parse_args()
    show = functools.partial(print, end="\n\n", flush=True)

    if "race" in options.parts:
        rows = [race(side, options.limit) for side in options.race_sides]
        show(markdown(["side", "jaxflow", "PIQP", "Clarabel", "times faster"], rows))
    if "steps" in options.parts:
        sides = options.step_sides
        counts = [measure(steps, side, warm=0, environment=WIDE)["steps"] for side in sides]
        rows = [[name, *(each[name] for each in counts)] for name in counts[0]]
        show(markdown(["steps at side", *map(str, sides)], rows))
    if "gradient" in options.parts:
        alone, both = (measure(loss, options.gradient_side, x, warm=3) for x in (False, True))
        show(f"A loss on the flow, with its gradient: {ratio(both, alone)} solves")
    if "first-call" in options.parts and options.released:
        old, new = (measure(smoothed_batch, warm=0, checkout=x) for x in (options.released, ROOT))
        show(f"First call: {seconds(new)} for {seconds(old)}, {ratio(old, new)} times shorter")
    if "ordinary" in options.parts and options.released:
        cases = itertools.product(options.families, options.ordinary_sides, ORDINARY)
        rows = [against(options.released, options.rounds, *case) for case in cases]
        header = "family", "side", "cost", "steps", "warm", "/ released", "first call", "/ released"
        show(markdown(header, rows))
    if "forced" in options.parts:
        tally = measure(forced, options.problems, warm=0, environment=WIDE)
        show(
            f"{options.problems} problems with forced arcs: {tally['wrong']} wrong and "
            f"{tally['unsolved']} unsolved, in at most {tally['most_steps']} steps"
        )


if __name__ == "__main__":
    main()
