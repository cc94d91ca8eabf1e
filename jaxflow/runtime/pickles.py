"""Pickles that outlive the private layout: a version, and plain values under public names.

A pickle names its class by module, so a class that moves needs a line in `old_names.py`.
Those of jaxflow 0.1 have no version, and hold the object's attributes as they then were.
"""

import copy
import dataclasses
from typing import Any, Self

import jax
import numpy as np

VERSION = 2
State = dict[str, Any]


class Versioned:
    """For an Equinox module. By default its fields are stored, less any leading underscore."""

    def _stored(self) -> State:
        return {name.lstrip("_"): _on_host(getattr(self, name)) for name in _fields(self)}

    def _restore(self, state: State) -> None:
        """A field that came after the pickle was made gets its default."""
        module: Any = self
        for field in dataclasses.fields(module):
            name, has_default = field.name.lstrip("_"), field.default is not dataclasses.MISSING
            value = state.get(name, field.default) if has_default else state[name]
            vars(self)[field.name] = _on_device(value)

    @classmethod
    def _upgraded(cls, attributes: State) -> State:
        """Today's state, from the attributes of jaxflow 0.1."""
        return {name.lstrip("_"): value for name, value in attributes.items()}

    def __getstate__(self) -> State:
        return {"version": VERSION, **self._stored()}

    def __setstate__(self, state: State) -> None:
        if state.get("version", 0) > VERSION:
            name = type(self).__name__
            raise ValueError(f"this {name} was pickled by a later jaxflow: upgrade to open it")
        with jax.transfer_guard("allow"):
            self._restore(state if "version" in state else self._upgraded(state))

    # Without these two a copy would go through the pickled form, which a trace cannot.
    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(copy.deepcopy(vars(self), memo))
        return twin


def _fields(module: Any) -> list[str]:
    return [field.name for field in dataclasses.fields(module)]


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
