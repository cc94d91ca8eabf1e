"""Laplacian systems over the separator tree."""

from ._factor import factorise, sweep
from ._laplacian import Laplacian

__all__ = ["Laplacian", "factorise", "sweep"]
