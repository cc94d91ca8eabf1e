"""`lax.map`, in batches, under `grad`."""

import pytest
from jax import lax

pytestmark = [pytest.mark.filterwarnings("error"), pytest.mark.slow]


def test_value_and_gradient(check_total, smoothing):
    def total(function, costs):
        return lax.map(function, costs, batch_size=2).sum()

    check_total(total, smoothing)
