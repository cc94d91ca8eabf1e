"""`Laplacian`: systems, resistances and determinants, with their derivatives."""

from ._laplacian import Laplacian

__all__ = ["Laplacian"]
