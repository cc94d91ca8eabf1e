"""Cutting each level of a size class into equal batches, and ordering the batches."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int32

from . import _tuning
from ._elimination import Indices


class Batches(NamedTuple):
    """Where the fronts of one class go."""

    members: Indices
    places: Indices
    """Each member's position among the `stored × width` padded fronts."""
    levels: Indices
    """The first batch of each level, then the number in use."""
    stored: int
    width: int


def power_of_two(value: int) -> int:
    return 1 << max(int(value) - 1, 0).bit_length()


def cut_into_batches(
    members: Indices, level: Indices, shape: Indices, shared_size: int | None, platform: str
) -> Batches:
    """With a `shared_size`, the array shapes depend on little but that size."""
    members = members[np.argsort(level[members], kind="stable")]
    per_level = np.bincount(level[members], minlength=level.max() + 1)
    if shared_size is None:
        overhead, most_entries = _tuning.batch_limits(platform)
        most = np.clip(most_entries // shape.sum() ** 2, 1, per_level.max())
        widths = np.unique(np.geomspace(1, most, 200).round().astype(int))
        counts = (-(-per_level // widths[:, None])).sum(1)
        width = widths[np.argmin(counts * (overhead + widths * _tuning.front_cost(*shape)))]
    else:
        width = np.clip(8 * shared_size // shape.sum() ** 2, 1, 16)
    levels = np.append(0, np.cumsum(-(-per_level // width)))
    gaps = width * levels[:-1] - (np.cumsum(per_level) - per_level)
    places = np.arange(members.size) + gaps[level[members]]
    stored = levels[-1]
    if shared_size is not None and shared_size > _tuning.DENSE_NODES:
        # Unused batches and levels are never visited, so a generous bound costs little.
        usual = 8 + shared_size // (32 if shape[0] <= 16 else 128)
        if shape[0] <= 8:
            usual = 2 * shared_size // (shape[0] * width)
        stored = power_of_two(max(stored, usual))
        levels = np.pad(levels, (0, max(64, power_of_two(levels.size)) - levels.size), "edge")
    return Batches(members, places, levels, int(stored), int(width))


def schedule(classes: list[Batches]) -> Int32[np.ndarray, "rows 2"]:
    """The class and index of each batch in use, level by level, between rows of -1."""
    rows = np.array(
        [
            (np.searchsorted(batches.levels, index, "right"), kind, index)
            for kind, batches in enumerate(classes)
            for index in range(batches.levels[-1])
        ],
        np.int32,
    )
    unused = sum(batches.stored for batches in classes) - len(rows)
    rows = rows[np.argsort(rows[:, 0], kind="stable"), 1:]
    return np.pad(rows, ((1, 1 + unused), (0, 0)), constant_values=-1)
