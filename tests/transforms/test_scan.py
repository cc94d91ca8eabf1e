"""`lax.scan` under `grad`."""

import pytest
from jax import lax

pytestmark = [pytest.mark.filterwarnings("error"), pytest.mark.slow]


def test_value_and_gradient(check_total, smoothing):
    def total(function, costs):
        return lax.scan(lambda so_far, cost: (so_far + function(cost), None), 0.0, costs)[0]

    check_total(total, smoothing)
