"""Pickling an object under its class's public name, so that the class may move.

Setting a class's `__module__` would do so too, but would hide it from `doctest` and `inspect`.
"""

import dataclasses
import enum
import functools
import importlib
import pkgutil
from typing import Any


def public_name(name: str) -> str | None:
    """Where a name is exported, in the form `module:name`."""
    for home in "jaxflow", "jaxflow.formats":
        if name in importlib.import_module(home).__all__:
            return f"{home}:{name}"
    return None


def by_public_name(self: Any, proto: object) -> Any:
    """A `__reduce_ex__` for a status, a named tuple, an error, or an object with a state."""
    if isinstance(self, enum.Enum):
        return _Maker(type(self)), (self.value,)
    if isinstance(self, tuple):
        return _Maker(type(self)), tuple(self)
    if isinstance(self, BaseException):
        return _Maker(type(self)), self.args, vars(self)
    return _Maker(type(self), blank=True), (), self.__getstate__()


@dataclasses.dataclass(frozen=True)
class _Maker:
    """Makes an object for `copy`, and is pickled as a look-up of its class."""

    kind: type
    blank: bool = False
    """Whether the object is left for its state to fill."""

    def __call__(self, *arguments: Any) -> Any:
        return object.__new__(self.kind) if self.blank else self.kind(*arguments)

    def __reduce__(self) -> Any:
        path = public_name(self.kind.__name__)
        if path is None or pkgutil.resolve_name(path) is not self.kind:  # a caller's subclass
            return functools.partial, (object.__new__, self.kind) if self.blank else (self.kind,)
        if self.blank:
            return functools.partial, (object.__new__, _Maker(self.kind))
        return pkgutil.resolve_name, (path,)
