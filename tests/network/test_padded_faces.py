import numpy as np

import jaxflow


def test_masked_corners_are_padding():
    graph = jaxflow.Graph.mesh(np.ma.masked_less([[0, 1, 2, 3], [1, 4, 2, -1]], 0))
    edges = list(zip(graph.tail[:6].tolist(), graph.head[:6].tolist(), strict=True))
    assert edges == [(0, 1), (0, 3), (1, 2), (1, 4), (2, 3), (2, 4)] and graph.num_arcs == 12
