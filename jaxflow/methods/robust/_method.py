"""The paper's method as `solve` takes it."""

import math
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from ...exact import Program
from ...runtime.stages import tracing
from ...runtime.values import is_traced
from ...tree import SeparatorTree, Tables
from .._interior import InteriorPoint
from .._iterate import Iterate
from ._constants import Constants
from ._explicit import full_steps
from ._path import follow
from ._reduction import ArcsAndLayout, PathPoint, reduce
from ._state import make_frame
from ._steps import implicit_steps


class PaperConstants(NamedTuple):
    """The constants as printed, under the names of `RobustPath`'s fields."""

    sharpness: float
    step_size: float
    rate: float
    tolerance: float
    barrier_tolerance: float
    epsilon: float
    steps_per_e: float
    """The steps that divide t by e."""
    steps: float
    """The steps from the first t to the last, for costs and capacities of one."""


def _seed(key: Any) -> tuple[int, ...]:
    """The key's two words, so that a method stays hashable."""
    if is_traced(key):
        raise ValueError("key is traced: build the RobustPath outside jit")
    if hasattr(key, "dtype") and jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key):
        with jax.ensure_compile_time_eval():
            key = jax.random.key_data(key)
    words = np.asarray((0, 0) if key is None else key)
    if words.shape != (2,) or words.dtype.kind not in "iu":
        raise ValueError(f"key must be one key from jax.random.key, not {key!r}")
    return tuple(words.astype(np.uint32).tolist())


class RobustPath(InteriorPoint, Constants):
    """The robust interior point method of "Nested Dissection Meets IPMs".

    It takes some tens of √m short steps. Between restarts the flow and the slack are implicit,
    and a step visits only the parts of the separator tree where sketches show a change, or none
    if nothing can have moved far enough. It is as exact as the default method and far slower:
    use it to study the algorithm.

    >>> import jaxflow
    >>> graph = jaxflow.Graph(tail=[0, 0, 1], head=[1, 2, 2])
    >>> method = jaxflow.RobustPath()
    >>> jaxflow.solve(graph, [1, 5, 1], [4, 0, -4], 3, method=method).flow.tolist()
    [3, 1, 3]

    Args:
        sharpness: λ, in the potential `Σ cosh(λγ)`.
        step_size: α, the most that a step moves in the local norm.
        rate: Each step multiplies t by `1 - rate / √m`. It must be well below `step_size`.
        tolerance: The largest error of f̄ and s̄ in the local norm.
        barrier_tolerance: The relative error of t̄ that brings a restart.
        epsilon: The error of the Schur complements, as in `Laplacian`. Zero keeps them exact.
        sketch_width: The rows of the Johnson-Lindenstrauss matrix.
        samples: The expected number of samples on a coordinate that is just large enough.
        buffer: The changed coordinates taken in one turn; by default about 8√m.
        implicit: If false, each step factors anew and updates whole vectors.
        key: For the sketches, the sampler and the sparsifier.
        max_steps: After this many the status is `NOT_CONVERGED`.
        crossover_scans: As for `PredictorCorrector`.
    """

    implicit: bool = eqx.field(static=True, default=True, kw_only=True)
    key: tuple[int, ...] = eqx.field(static=True, default=None, converter=_seed, kw_only=True)
    max_steps: int = eqx.field(static=True, default=1_000_000, kw_only=True)
    takes_convex: ClassVar[bool] = False

    def __check_init__(self) -> None:
        if self.epsilon and not self.implicit:
            raise ValueError("epsilon must be zero with implicit=False, which factors exactly")

    @staticmethod
    def paper_constants(m: int) -> PaperConstants:
        """The constants of Algorithms 1 and 2 for `m` arcs, with 1 for each hidden factor."""
        if not m >= 2:
            raise ValueError(f"m must be at least 2, not {m!r}")
        sharpness = 64 * math.log(256 * m**2)
        alpha = 1 / (2**20 * sharpness)
        steps_per_e = -1 / math.log1p(-alpha / math.sqrt(m))
        # Section 3.2 has L = R = m, r = 1 / 4m and ε = 1 / m².
        first, last = 2**21 * m**5 * (m * m / 128) * (4 * m * m), 1 / (4 * m**3)
        steps = steps_per_e * math.log(first / last)
        return PaperConstants(
            sharpness, alpha, alpha, alpha, alpha, alpha / math.log(m), steps_per_e, steps
        )

    @property
    def _reads(self) -> tuple[str, ...]:  # type: ignore[override]
        return ("layout", "tree") if self.implicit else ("layout",)

    def run(self, tables: Tables, program: Program, last: Iterate) -> Iterate:
        system, tree = (
            ArcsAndLayout(tables.network, tables.layout),
            tables.tree if self.implicit else None,
        )
        # Batched loops would select between whole tables at every front that they visit.
        # The inner `jit` keeps array constants inside, where a batched `cond` cannot batch them.
        run = jax.custom_batching.sequential_vmap(jax.jit(_run)) if tracing() else _run
        return run(self, system, tree, program)


def _run(
    method: RobustPath, system: ArcsAndLayout, tree: SeparatorTree | None, program: Program
) -> Iterate:
    circulation, seed = reduce(system, program), np.array(method.key, np.uint32)
    frame = None if tree is None else make_frame(tree, method, circulation.live, seed)

    def stretch(point: PathPoint, barrier: Array, steps: Array, made: Array) -> PathPoint:
        if frame is None:
            return full_steps(system, method, circulation.live, point, barrier, steps)
        return implicit_steps(frame, point, barrier, steps, made)[0]

    return follow(system, program, method, circulation, stretch)
