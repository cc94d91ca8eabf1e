"""Phase unwrapping: what it accepts, and how it reads that."""

import functools
import math
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..._graph import Graph, grid_graph, is_ragged, platform_of, tables_of
from ..._results import SolveError, Status
from ...methods import ForTies
from ...network import checked_grid, padded_sizes
from ...runtime.advice import AdviceError, Option
from ...runtime.precision import call_in_float64, own_settings
from ...runtime.stages import tracing
from ...runtime.undefined import undefined_unless
from ...runtime.values import (
    Values,
    as_array,
    as_real,
    frozen,
    is_at_hand,
    is_integer,
    is_on_one_device,
    is_traced,
    leading,
    padded,
    placed_like,
    refuse,
    variation,
)
from ._jumps import unwrapped
from ._pixels import Image
from ._turns import unwrapped_nodes

_TURN = 2 * math.pi
# Floats may be radians in any range, but hardly leap by this many turns from pixel to pixel.
_SUSPECT_LEAP = 8 * _TURN
_SHORT_RANGES = (-0.5, 0.5), (0, 1), (-1, 1), (0, 2)


def unwrap(
    phase: ArrayLike,
    weight: ArrayLike | None = None,
    *,
    period: float | None = None,
    graph: Graph | None = None,
) -> Float[Array, "*shape"]:
    """Add whole periods to the pixels of a phase, leaving the least weighted number of jumps.

    A jump is each whole period by which the difference of two neighbours departs from its wrapped
    value. The first pixel with data keeps its phase. It works under `jit`, `vmap` and `grad`.

    >>> import jaxflow, numpy as np
    >>> ramp = np.add.outer(2.0 * np.arange(3), np.arange(4))
    >>> bool(np.allclose(jaxflow.unwrap(np.exp(1j * ramp)), ramp, atol=1e-5))
    True
    >>> jaxflow.unwrap([300, 350, 40], period=360).tolist()
    [300.0, 350.0, 400.0]

    Args:
        phase: A signal, an image or a volume. Of complex values the angle is meant, and a zero
            has no data: it gets no weight, and a finite result.
        weight: How far to trust each pixel, not negative; of complex values, the modulus. A jump
            costs the lesser weight of its two pixels. A pixel that is NaN or masked, here or in
            `phase`, takes no part and is NaN in the result.
        period: One turn, in the units of the phase and of the result. By default it is 2π, and
            values that look like degrees, cycles or counts are refused, unless they are traced.
        graph: Which pixels are neighbours: the two ends of each arc. `phase` and `weight` then
            have a value for each node, as a vector or as any array in C order.

    Returns:
        The unwrapped phase, in the shape given: all NaN where traced values would have raised.

    Raises:
        ValueError: A shape is wrong, a phase is infinite, a weight is negative or infinite, or the
            period is in doubt.
    """
    turn = _TURN if period is None else _checked_period(period)
    with own_settings():
        signal = _as_array(phase)
        angle, empty = _angle(signal, turn)
        trust = _as_array(np.int8(1) if weight is None else weight)
        trust = as_real("weight", abs(trust) if np.iscomplexobj(trust) else trust)
        shape = _shape(angle.shape, trust.shape) if graph is None else _nodes(graph, angle, trust)
        # A stack's padding may hold anything, and only the solve can tell it from the data.
        if is_at_hand(angle) and not (graph is not None and is_ragged(graph)):
            _check_values(np.asarray(angle), np.asarray(empty), trust)
            if period is None and not np.iscomplexobj(signal):
                _require_radians(np.asarray(angle), graph)

        parts = [frozen(x) for x in (angle, trust, empty)]
        dtype = jax.dtypes.canonicalize_dtype(np.float64)
        if len(shape) == 2:
            result, status = _in_plane(parts, turn, shape, dtype)
        else:
            result, status = _on_nodes(parts, turn, graph or _volume(shape), dtype)
        if is_at_hand(status) and int(status) != Status.OPTIMAL:
            raise SolveError(f"No unwrapping was verified: it ended as {Status(int(status)).name}.")
        result = result + variation(angle) if is_traced(angle) else result
        return undefined_unless(status, result, (angle, trust))


def _in_plane(
    parts: list[Values], turn: float, plane: tuple[int, ...], dtype: np.dtype
) -> tuple[Array, Array]:
    shape, shared = parts[0].shape, not tracing() and all(map(is_on_one_device, parts))
    if shared:
        parts = [_padded(x, plane) if x.ndim else x for x in parts]
    else:
        parts = [x.reshape(plane if x.ndim else ()) for x in parts]
    image = Image._make([*parts, np.array(turn), np.array(plane, np.int32)])
    result, status = call_in_float64(unwrapped, image, dtype=dtype)
    if not shared:
        result = result.reshape(shape)
    elif result.shape != shape:
        result = placed_like(result, np.asarray(result)[: plane[0], : plane[1]].reshape(shape))
    return result, status


def _on_nodes(
    parts: list[Values], turn: float, graph: Graph, dtype: np.dtype
) -> tuple[Array, Array]:
    size, method = padded_sizes(graph.num_nodes, graph.num_arcs)[0], ForTies()
    image = Image._make(
        [*(padded(x.ravel(), size) if x.ndim else x for x in parts), np.array(turn), None]
    )
    tables = tables_of(graph, method.needs(tables_of(graph, ())))
    result, status = call_in_float64(unwrapped_nodes, tables, image, method=method, dtype=dtype)
    return leading(result, graph.num_nodes).reshape(parts[0].shape), status


@functools.lru_cache(maxsize=8)
def _volume(shape: tuple[int, ...]) -> Graph:
    return grid_graph(checked_grid(shape), both_ways=False)


def _padded(values: Values, plane: tuple[int, ...]) -> Values:
    """With more rows and columns, so that images of like size share their compiled stages."""
    if values.shape == (shape := tuple(map(_bucket, plane))):
        return values
    extra = [(0, size - side) for size, side in zip(shape, plane, strict=True)]
    longer = np.pad(np.asarray(values).reshape(plane), extra)
    return placed_like(values, longer) if getattr(values, "committed", False) else longer


def _bucket(side: int) -> int:
    """A long side grows by a sixteenth at most. A short one is cheap, and grows by a quarter."""
    octave = 1 << (side - 1).bit_length()
    step = max(octave // 32, min(octave // 8, 16), 1)
    return -(-side // step) * step


def _checked_period(period: Any) -> float:
    if is_traced(period):
        raise ValueError("period is traced, but must be a number: close over it, or make it static")
    number = period.item() if getattr(period, "shape", None) == () else period
    if not (isinstance(number, numbers.Real) and 0 < float(number) < math.inf):
        raise ValueError(f"period is {period!r}; it must be a positive, finite number")
    return float(number)


def _as_array(values: Any) -> Values:
    """With NaN for what is masked."""
    if np.ma.is_masked(values):
        return np.where(np.ma.getmaskarray(values), np.nan, np.ma.getdata(values))
    return as_array(values)


def _angle(signal: Values, turn: float) -> tuple[Values, Values]:
    """The phase in real numbers, and where it is a complex zero."""
    if not np.iscomplexobj(signal):
        return as_real("phase", signal), np.array(False)
    empty = signal == 0
    if isinstance(signal, np.ndarray):
        angle = np.arctan2(signal.imag, signal.real, dtype=np.float64)
        return np.where(empty, 0, angle) * (turn / _TURN), empty
    # The angle's derivative at zero or NaN is NaN, even where nothing depends on it.
    regular = jnp.isfinite(signal) & ~empty
    angle = jnp.angle(jnp.where(regular, signal, frozen(jnp.where(empty, 1, signal))))
    return angle * (turn / _TURN), empty


def _shape(phase: tuple[int, ...], weight: tuple[int, ...]) -> tuple[int, ...]:
    """The plane or the volume that both shapes stand for. A volume of one slice is a plane."""

    def flat(shape: tuple[int, ...]) -> tuple[int, ...]:
        if len(shape) != 3 or 1 not in shape:
            return shape
        thin = 2 - shape[::-1].index(1)
        return shape[:thin] + shape[thin + 1 :]

    if len(phase) not in (1, 2, 3) or 0 in phase:
        hint = "; use jax.vmap for a batch" if len(phase) > 3 else ""
        raise ValueError(
            f"phase must be a signal, an image of rows and columns, or a volume, not {phase}{hint}"
        )
    if flat(weight) not in ((), flat(phase)):
        raise ValueError(f"weight has shape {weight}, but phase has shape {phase}")
    return (*phase, 1) if len(phase) == 1 else flat(phase)


def _nodes(graph: Graph, phase: Values, weight: Values) -> tuple[int]:
    platform_of(graph)
    if phase.size != graph.num_nodes or not phase.ndim:
        batch = phase.shape[-1:] == (graph.num_nodes,)
        raise ValueError(
            f"phase has shape {phase.shape}, but the graph has {graph.num_nodes} nodes"
            + ("; use jax.vmap for a batch" if batch else "")
        )
    if weight.shape not in ((), phase.shape):
        raise ValueError(f"weight has shape {weight.shape}, but phase has shape {phase.shape}")
    return (graph.num_nodes,)


def _check_values(angle: np.ndarray, empty: np.ndarray, trust: Values) -> None:
    if not is_at_hand(trust):
        return
    weight = np.broadcast_to(
        np.asarray(trust).reshape(angle.shape if trust.ndim else ()), angle.shape
    )
    present = ~(np.isnan(angle) | np.isnan(weight) | empty)
    refuse("phase", angle, present & np.isinf(angle), "; write NaN to mask a pixel")
    bad = present & (np.isinf(weight) | (weight < 0))
    refuse("weight", weight, bad, "; a weight must be finite and not negative, or NaN to mask")


def _require_radians(angle: np.ndarray, graph: Graph | None) -> None:
    """Refuse values that seem to wrap round a range far longer, or shorter, than 2π."""
    values = np.where(np.isfinite(angle), angle, np.nan).astype(float)
    low, high = (float(pick.reduce(values, None, initial=np.nan)) for pick in (np.fmin, np.fmax))
    span = high - low
    long = span > (_TURN if is_integer(angle) else _SUSPECT_LEAP)
    if not (long or 0 < span < math.pi) or not (graph is None or is_at_hand(graph.tail)):
        return
    if graph is None:
        parts = [np.diff(values, axis=axis) for axis in range(values.ndim)]
    else:
        parts = [values.ravel()[np.asarray(graph.head)] - values.ravel()[np.asarray(graph.tail)]]
    parts = [part[~np.isnan(part)] for part in parts]
    steps = np.abs(np.concatenate(parts))
    if long:
        # As radians, only a step beyond π changes anything.
        steep = (steps > math.pi).sum()
        doubtful = steep and (is_integer(angle) or steps.max() > span / 2 or 4 * steep > steps.size)
    else:
        # Cycles and half cycles nearly fill their range. Any other unit shows only by its leaps.
        usual = [b - a for a, b in _SHORT_RANGES if a <= low and high <= b < a + span / 0.8]
        leaps, halves = (steps > 0.75 * span).sum(), (np.abs(steps / span - 0.5) < 0.125).sum()
        wraps = (steps > span / 2).any() if usual else leaps > max(halves, 1)
        # The steps of noise point every way round the circle, and a plateau has few levels.
        turns = (np.exp(1j * _TURN * part / min(usual, default=span)) for part in parts)
        doubtful = wraps and any(abs(x.sum()) > 2.5 * math.sqrt(x.size) for x in turns)
        doubtful = doubtful and np.count_nonzero(np.histogram(values, 8, (low, high))[0]) > 4
    if doubtful:
        raise AdviceError(
            f"the phase runs from {low:g} to {high:g}, which does not look like wrapped radians",
            Option("period", ..., "(360 for degrees, 1 for cycles, 4096 for 12-bit counts)"),
            Option("period", _TURN, "if it is in radians"),
        )
