"""The edges of a mesh of polygons."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Int

from ._arcs import Indices


def face_corners(faces: Any) -> tuple[np.ndarray, Indices]:
    """All the faces' corners in one vector, and how many each face has."""
    if isinstance(faces, Sequence) and all(np.ndim(face) == 1 for face in faces):
        sizes = np.array([len(face) for face in faces], int)
        corners = np.concatenate(faces) if sizes.size else np.zeros(0, int)
    elif np.ndim(faces) == 2:
        # UGRID files pad the smaller faces, and their readers mask the padding.
        sizes, corners = np.ma.count(faces, axis=1), np.ma.compressed(faces)
    else:
        raise ValueError("faces must have a row of node numbers for each polygon")
    if (short := np.flatnonzero(sizes < 3)).size:
        raise ValueError(
            f"faces[{short[0]}] has {sizes[short[0]]} corners, but a polygon has at least 3; "
            "for a list of edges, use Graph(tail, head)"
        )
    return corners, sizes


def face_edges(corners: Int[np.ndarray, " corners"], sizes: Indices) -> tuple[Indices, Indices]:
    """The lower and the higher end of each edge, sorted. A repeated corner makes no edge."""
    following, ends = np.roll(corners, -1), np.cumsum(sizes)
    following[ends - 1] = corners[ends - sizes]
    low, high = np.minimum(corners, following), np.maximum(corners, following)
    keys = np.unique((low.astype(np.int64) << 32 | high)[low != high])
    return keys >> 32, keys & (2**32 - 1)
