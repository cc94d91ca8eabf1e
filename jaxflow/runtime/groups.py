"""Sums and maxima over groups of any size.

A CPU scatters the values. On a GPU, where updates of one slot queue, they are sorted by group and
combined in log n rounds instead.
"""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Integer, Num

from .arrays import add_at, max_at, take

_Groups = Integer[Array, " items"]
_Values = Num[Array, "items *rest"]
_Combine = Callable[[Array, Array], Array]


def group_sums(group: _Groups, values: _Values, size: int) -> Num[Array, "size *rest"]:
    """The sum of each group's values. Groups are numbered below `size`."""
    total = jnp.zeros_like(values, shape=(size, *values.shape[1:]))
    return add_at(total, *_uncrowded(group, values, lax.add))


def group_maxima(group: _Groups, values: _Values, size: int, least: float) -> Num[Array, " size"]:
    """The largest of each group's values and `least`."""
    return max_at(jnp.full_like(values, least, shape=size), *_uncrowded(group, values, lax.max))


def sort_groups(group: _Groups) -> tuple[_Groups, _Groups]:
    """The groups in rising order, and the item that each came from."""
    return lax.platform_dependent(group, cpu=_library_sort, default=_bitonic_sort)


def _uncrowded(group: _Groups, values: _Values, combine: _Combine) -> tuple[_Groups, _Values]:
    sorting = functools.partial(_one_each, combine=combine)
    return lax.platform_dependent(
        group.astype(jnp.int32), values, cpu=lambda *x: x, default=sorting
    )


def _one_each(group: _Groups, values: _Values, combine: _Combine) -> tuple[_Groups, _Values]:
    """Each group's result in one item. The other items get a group that scatters drop."""
    place = lax.iota(jnp.uint32, group.size)
    group, order = _bitonic_sort(group)

    def double(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        reach, values = state
        earlier = place - lax.min(place, reach)
        same = (place >= reach) & (take(group, earlier) == group)
        same = lax.broadcast_in_dim(same, values.shape, (0,))
        return reach + reach, lax.select(same, combine(values, take(values, earlier)), values)

    start = jnp.uint32(1), take(values, order)
    _, values = lax.fori_loop(0, (group.size - 1).bit_length(), double, start)
    dropped = jnp.full_like(group, jnp.iinfo(jnp.int32).max)
    following = lax.concatenate([group[1:], dropped[:1]], 0)
    return lax.select(group == following, dropped, group), values


def _library_sort(group: _Groups) -> tuple[_Groups, _Groups]:
    """One 64-bit key sorts several times faster than two of 32 bits."""
    keys = group.astype(jnp.int64) << 32 | lax.iota(jnp.int64, group.size)
    keys = lax.sort(keys, is_stable=False)
    return (keys >> 32).astype(jnp.int32), keys.astype(jnp.int32)


def _bitonic_sort(group: _Groups) -> tuple[_Groups, _Groups]:
    """Batcher's network as one kernel in a counted loop. XLA's own can take seconds to compile.

    It uses no 64-bit type, since the rules of differentiation run in the caller's mode.
    """
    size, place = group.size, lax.iota(jnp.uint32, group.size)
    # A merge compares mirror images, and then halves the distance. All put the lesser key first.
    flips = [
        (2 << merge) - 1 if step == merge else 1 << step
        for merge in range((size - 1).bit_length())
        for step in range(merge, -1, -1)
    ]

    def exchange(keys: Array, flip: Array) -> tuple[Array, None]:
        partner = place ^ flip
        other = take(keys, lax.select(partner < size, partner, place))
        same = keys[:, 0] == other[:, 0]
        lesser = lax.select(same, keys[:, 1] < other[:, 1], keys[:, 0] < other[:, 0])
        return jnp.where((lesser == (place < partner))[:, None], keys, other), None

    keys = jnp.stack([group.astype(jnp.int32), place.astype(jnp.int32)], 1)
    keys = lax.scan(exchange, keys, jnp.array(flips, jnp.uint32))[0]
    return keys[:, 0], keys[:, 1]
