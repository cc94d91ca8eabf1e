"""What the GPU layout compiles to for an A100, on a machine that needs no card.

python -m experiments.benchmarks.gpu_program [--baseline CHECKOUT] [--parts compile warm]

`compile` needs JAX's CUDA plugin and `ptxas`, which `scripts/benchmark-gpu --compile-only` sees
to. `collisions` and `warm` solve on this CPU. At side 512 each part takes about a minute for each
family and checkout.
"""

import argparse
import os
from pathlib import Path
from typing import Any

from experiments import timing
from experiments.benchmarks import hlo
from experiments.timing import Job, Record, number
from tests.support.families import FAMILIES, Instance

# An A100's bytes and float64 operations a second, by its data sheet.
_BANDWIDTH, _FLOPS = 2.0e12, 9.7e12
# An assumption: the seconds between dependent kernels.
_LAUNCH = 3e-6


def _problem(family: str, side: int) -> tuple[Any, ...]:
    """The arguments of `solve`."""
    import jaxflow

    instance: Instance = FAMILIES[family](side, 0)
    graph = jaxflow.Graph(instance.tail, instance.head, instance.num_nodes, platform="gpu")
    return graph, instance.cost, instance.supply, instance.capacity


def compiling(family: str, side: int) -> Job:
    import jax

    import jaxflow
    from jaxflow._graph import tables_of
    from tests.support.accelerator import compile_for_a100, padding, waiting_loops

    problem = _problem(family, side)
    jax.tree.leaves(problem)  # the analysis is not part of compiling

    def read(compiled: Any) -> Record:
        text, memory = compiled.as_text(), compiled.memory_analysis()
        return {
            "waiting": waiting_loops(text),
            "padding": padding(tables_of(problem[0], ["tree"]).tree),
            "temporaries": memory.temp_size_in_bytes,
            "arguments": memory.argument_size_in_bytes,
            "assembler": os.times().children_user + os.times().children_system,
            "step": hlo.step_work(text),
        }

    return Job(lambda: compile_for_a100(jaxflow.solve, *problem), read)


def colliding(family: str, side: int) -> Job:
    import jaxflow
    from tests.support.accelerator import most_collisions

    def read(result: Any) -> Record:
        result[0].check()
        return {"collisions": result[1], "steps": int(result[0].steps)}

    problem = _problem(family, side)
    return Job(lambda: most_collisions(jaxflow.solve, *problem), read)


def solving(family: str, side: int) -> Job:
    import jaxflow

    def read(solution: Any) -> Record:
        solution.check()
        return {"objective": int(solution.objective)}

    problem = _problem(family, side)
    return Job(lambda: jaxflow.solve(*problem), read)


def _measure(job: Any, family: str, side: int, **options: Any) -> Record:
    environment = {"JAX_PLATFORMS": "cpu", "JAX_ENABLE_X64": str(int(job is not compiling))}
    record = timing.measure(job, family, side, limit=1800, environment=environment, **options)
    if record["status"] != "done":
        raise SystemExit(f"{job.__name__} {family}: {record.get('error', record['status'])}")
    return record


def _whole_program(record: Record) -> Record:
    return {
        "loops that wait, in the whole program": record["waiting"],
        "padded over real entries": f"{record['padding']:.2f}",
        "arguments (MB)": round(record["arguments"] / 1e6),
        "temporaries (MB)": round(record["temporaries"] / 1e6),
        "tracing and compiling (s)": number(record["seconds"]),
        "their processor time (s)": number(record["cpu"][0] + record["assembler"]),
    }


def _one_step(step: Record) -> Record:
    launches, traffic, flops = step["launches"], step["bytes"], step["flops"]
    return {
        "loops that wait, within a step": step.get("loops", 0),
        "waits a step": step["waits"],
        "launches a step": launches,
        "GB moved a step": number(traffic / 1e9),
        "Gflop a step": number(flops / 1e9),
        "estimated least ms a step: launches": number(1e3 * launches * _LAUNCH),
        "estimated least ms a step: memory": number(1e3 * traffic / _BANDWIDTH),
        "estimated least ms a step: arithmetic": number(1e3 * flops / _FLOPS),
    }


def _columns(family: str, options: argparse.Namespace) -> dict[str, Record]:
    checkouts = {family: timing.ROOT}
    if options.baseline:
        checkouts[f"{family}, baseline"] = options.baseline
    columns: dict[str, Record] = {}
    for name, checkout in checkouts.items():
        column = columns[name] = {}
        if "compile" in options.parts:
            record = _measure(compiling, family, options.side, warm=0, checkout=checkout)
            column |= _whole_program(record) | (_one_step(record["step"]) if name == family else {})
        if "collisions" in options.parts and name == family:
            record = _measure(colliding, family, options.side, warm=0)
            column |= {"most updates of one slot": record["collisions"], "steps": record["steps"]}
        if "warm" in options.parts:
            record = _measure(solving, family, options.side, checkout=checkout)
            column["objective"] = record["objective"]
            column["warm solve on this CPU (s)"] = number(record["seconds"])
            column["its processor time (s)"] = number(record["cpu"][-1])
    return columns


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add, parts = parser.add_argument, ["compile", "collisions", "warm"]
    add("--families", nargs="+", choices=FAMILIES, default=["grid", "mesh"])
    add("--side", type=int, default=512)
    add("--parts", nargs="+", choices=parts, default=parts[:2])
    add("--baseline", type=Path, metavar="CHECKOUT", help="another version to set beside this one")
    options = parser.parse_args()
    columns: dict[str, Record] = {}
    for family in options.families:
        columns |= _columns(family, options)
    rows = [
        [what, *(column.get(what, "") for column in columns.values())]
        for what in columns[options.families[0]]
    ]
    print(timing.markdown([f"side {options.side}", *columns], rows))


if __name__ == "__main__":
    main()
