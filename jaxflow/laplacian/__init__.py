"""Laplacian systems over the separator tree."""

from ._factor import factorise, sweep

__all__ = ["factorise", "sweep"]
