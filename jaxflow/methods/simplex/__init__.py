"""The primal network simplex: a method for any graph, and the crossover on a CPU."""

from ._method import NetworkSimplex, network_simplex

__all__ = ["NetworkSimplex", "network_simplex"]
