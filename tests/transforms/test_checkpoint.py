"""`jax.checkpoint` under `grad`."""

import jax
import pytest
from jax import lax

pytestmark = [pytest.mark.filterwarnings("error"), pytest.mark.slow]


def test_value_and_gradient(check_total, smoothing):
    def total(function, costs):
        return lax.map(jax.checkpoint(function), costs).sum()

    check_total(total, smoothing)
