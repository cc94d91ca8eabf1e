"""What a program would do on a GPU, observed on a CPU."""

import contextlib
import functools
import importlib.util
import shutil
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import jax
import numpy as np
from jax import lax
from jax.experimental import topologies

_SCATTERS = lax.scatter_p, lax.scatter_add_p, lax.scatter_max_p, lax.scatter_min_p
_A100 = """
platform_name: "CUDA"
device_description_str: "A100"
gpu_device_info {
  cuda_compute_capability { major: 8 }
  clock_rate_ghz: 1.41  core_count: 108  fpus_per_core: 64
  device_memory_size: 85000000000  memory_bandwidth: 2039000000000  l2_cache_size: 41943040
  threads_per_warp: 32  threads_per_block_limit: 1024  threads_per_core_limit: 2048
  registers_per_block_limit: 65536  registers_per_core_limit: 65536
  shared_memory_per_block: 49152  shared_memory_per_block_optin: 166912
  shared_memory_per_core: 167936
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
}
"""


def as_on_a_gpu(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function, taking a GPU's branch wherever it chooses by platform as it is traced."""

    @functools.wraps(function)
    def run(*args: Any) -> Any:
        with mock.patch.object(lax, "platform_dependent", lambda *x, default, **_: default(*x)):
            return function(*args)

    return run


@contextlib.contextmanager
def collisions() -> Iterator[list[int]]:
    """For each run of a scatter that is traced within, the most updates that meet in one slot."""
    found: list[int] = []

    def count(slots: int, index: np.ndarray) -> None:
        index = np.asarray(index).ravel()
        found.append(int(np.bincount(index[(index >= 0) & (index < slots)]).max(initial=0)))

    def watched(bind: Callable[..., Any]) -> Callable[..., Any]:
        def scatter(operand: Any, index: Any, updates: Any, **options: Any) -> Any:
            (axis,) = options["dimension_numbers"].scatter_dims_to_operand_dims
            jax.debug.callback(functools.partial(count, operand.shape[axis]), index)
            return bind(operand, index, updates, **options)

        return scatter

    with contextlib.ExitStack() as stack:
        for primitive in _SCATTERS:
            stack.enter_context(mock.patch.object(primitive, "bind", watched(primitive.bind)))
        yield found
        jax.effects_barrier()


def most_collisions(function: Callable[..., Any], *args: Any) -> tuple[Any, int]:
    """The result of a call that solves, and the most updates that a GPU would send to one slot."""
    from jaxflow.runtime import precision  # a baseline that is only compiled may not have it

    # Callbacks cannot leave the solver's opaque primitive, so its stages are traced in the open.
    with (
        collisions() as found,
        mock.patch.multiple(
            precision,
            _is_plain=lambda leaves: True,
            _in_stages=lambda staged, args, static: staged(*precision.unpack(args), **static),
        ),
    ):
        result = jax.block_until_ready(jax.jit(as_on_a_gpu(function))(*args))
    return result, max(found)


def waiting_loops(text: str) -> int:
    """The loops of a compiled program whose condition the host must fetch from the device."""
    return sum(" while(" in line and "known_trip_count" not in line for line in text.splitlines())


def missing_compiler() -> str | None:
    """What is lacking to compile for a card, if anything."""
    if not any(importlib.util.find_spec(f"jax_cuda{version}_plugin") for version in (12, 13)):
        return "JAX's CUDA plugin (400 MB) is not installed"
    return None if shutil.which("ptxas") else "the CUDA toolkit's ptxas is not on the PATH"


def compile_for_a100(function: Callable[..., Any], *args: Any) -> jax.stages.Compiled:
    """XLA needs only a description of the card, as long as it need not time any kernel."""
    machine = topologies.get_topology_desc(platform="cuda", target_config=_A100, topology="1x1x1")
    card = jax.sharding.SingleDeviceSharding(machine.devices[0])
    shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=card), args)
    return jax.jit(function).lower(*shapes).compile({"xla_gpu_autotune_level": 0})


def padding(tree):
    """Padded front entries over real ones."""
    padded = sum(shape.fronts * shape.size**2 for shape in tree.shapes)
    return float(padded / np.square(np.asarray(tree.rows, float)).sum())
