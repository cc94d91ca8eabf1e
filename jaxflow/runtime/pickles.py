"""Pickles that outlive the private layout: a version, and plain values under public names."""

import copy
import dataclasses
from typing import Any, Self

import jax
import numpy as np

from .old_pickles import State, upgraded
from .public_names import by_public_name

VERSION = 3


def current(state: State, owner: object) -> State:
    """A pickled state in today's form."""
    if (version := state.get("version", 0)) > VERSION:
        name = type(owner).__name__
        raise ValueError(f"this {name} was pickled by a later jaxflow: upgrade to open it")
    return state if version == VERSION else upgraded(state)


class Versioned:
    """For an Equinox module. By default its fields are stored, less any leading underscore."""

    def _stored(self) -> State:
        module: Any = self
        names = (field.name for field in dataclasses.fields(module))
        return {name.lstrip("_"): _on_host(getattr(self, name)) for name in names}

    def _restore(self, state: State) -> None:
        """A field that came after the pickle was made gets its default."""
        module: Any = self
        for field in dataclasses.fields(module):
            name, has_default = field.name.lstrip("_"), field.default is not dataclasses.MISSING
            value = state.get(name, field.default) if has_default else state[name]
            vars(self)[field.name] = _on_device(value)

    __reduce_ex__ = by_public_name

    def __getstate__(self) -> State:
        return {"version": VERSION, **self._stored()}

    def __setstate__(self, state: State) -> None:
        with jax.transfer_guard("allow"):
            self._restore(current(state, self))

    # Without these two a copy would go through the pickled form, which a trace cannot.
    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(copy.deepcopy(vars(self), memo))
        return twin


def _on_host(value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple(map(_on_host, value))
    return jax.device_get(value) if isinstance(value, jax.Array) else value


def _on_device(value: Any) -> Any:
    """In 32-bit mode a 64-bit array stays with NumPy, for JAX would narrow it without a word."""
    if isinstance(value, tuple):
        return tuple(map(_on_device, value))
    fits = (
        isinstance(value, np.ndarray) and jax.dtypes.canonicalize_dtype(value.dtype) == value.dtype
    )
    return jax.device_put(value) if fits else value
