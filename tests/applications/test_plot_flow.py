import jax
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

import jaxflow

GRAPH = jaxflow.Graph([0, 0, 1], [1, 2, 2])
PLACES = [[0, 0], [1, 5], [2, 0]]


def test_arcs_with_flow_are_drawn_its_way_and_the_largest_on_top():
    ax = Figure().subplots()
    assert jaxflow.plot_flow(GRAPH, [3, 0, -1], PLACES, ax=ax) is ax
    network, flow = ax.collections
    assert len(network.get_segments()) == 3
    np.testing.assert_array_equal(flow.get_segments(), [[[2, 0], [1, 5]], [[0, 0], [1, 5]]])
    assert flow.get_array().tolist() == [1, 3] and np.diff(flow.get_linewidths()) > 0
    assert ax.get_ylim()[1] >= 5 and len(ax.texts) == 2


def test_the_current_axes_are_the_default():
    pyplot.switch_backend("agg")
    assert jaxflow.plot_flow(GRAPH, 0, PLACES) is pyplot.gca()
    pyplot.close()


@pytest.mark.parametrize(
    ("flow", "places", "cause"),
    [
        ([1, 2], PLACES, "3 arcs"),
        ([1, np.nan, 1], PLACES, r"flow\[1\] is nan"),
        (1, np.zeros((3, 3)), "x and y"),
        (1, [[0, 0], [0, np.nan], [1, 1]], r"positions\[1\]"),
    ],
)
def test_refusals(flow, places, cause):
    with pytest.raises(ValueError, match=cause):
        jaxflow.plot_flow(GRAPH, flow, places)


def test_a_traced_flow_is_refused():
    with pytest.raises(ValueError, match="traced"):
        jax.jit(lambda flow: jaxflow.plot_flow(GRAPH, flow, PLACES))(np.ones(3))
