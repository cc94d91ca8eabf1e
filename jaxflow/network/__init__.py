"""Arcs on the device: B and Bᵀ, the hub, forests and components; grids and meshes."""

from ._arcs import Adjacency, Indices, PaddedNetwork, build_adjacency, build_network, padded_sizes
from ._bipartite import Bipartite
from ._components import regions
from ._forest import route_on_forest, span
from ._grid import Grid, Step, checked_grid
from ._hub import adjacency_with_hub, network_with_hub
from ._incidence import (
    at_ends,
    best_arc,
    component_means,
    component_sums,
    divergence,
    drop,
    incident_sums,
)
from ._mesh import face_corners, face_edges

__all__ = [
    "Adjacency",
    "Bipartite",
    "Grid",
    "Indices",
    "PaddedNetwork",
    "Step",
    "adjacency_with_hub",
    "at_ends",
    "best_arc",
    "build_adjacency",
    "build_network",
    "checked_grid",
    "component_means",
    "component_sums",
    "divergence",
    "drop",
    "face_corners",
    "face_edges",
    "incident_sums",
    "network_with_hub",
    "padded_sizes",
    "regions",
    "route_on_forest",
    "span",
]
