"""Phase unwrapping with the least weighted jumps."""

from ._unwrap import unwrap

__all__ = ["unwrap"]
