"""`A = L + diag(ground)`, `A⁺` and the projection, with their derivatives, for either form."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..network import PaddedNetwork, divergence, drop
from ..runtime.arrays import SCRAMBLE_MEAN, add_at, scramble
from ..runtime.precision import has_float64, map_in_float64
from ..runtime.reductions import any_of
from ._null_space import NullSpace
from ._plain import Plain
from ._state import State, diagonal, held_nodes, only_if, validity
from ._updatable import Updatable

Form = Plain | Updatable
_Nodes = Float[Array, " nodes"]
_Arcs = Float[Array, " arcs"]
_Both = Float[Array, " nodes+arcs"]
_Map = Callable[[_Nodes], _Nodes]

# A projection with a larger estimate of its relative error is refused.
_SPOILT = 1e-3
# The squared relative error at which conjugate gradients stop, which mostly takes two turns.
_CONVERGED, _MOST_TURNS = 1e-12, 100


@jax.jit
def matvec(form: Form, state: State, potential: _Nodes) -> _Nodes:
    return _product(form.network, diagonal(form.network, state), potential) * validity(state)


@jax.jit
def solve(form: Form, state: State, demand: _Nodes, level: _Nodes) -> _Nodes:
    """The held nodes take their levels first, and the rest routes the demand that is then left."""
    if state.ground is None:
        return potentials(form, state, demand) * validity(state)
    both = diagonal(form.network, state)
    level = jnp.where(jnp.isfinite(level) | (state.ground != 0), level, 0)
    fixed = jnp.where(held_nodes(state), level, 0)
    demand += both[: demand.size] * level - _product(form.network, both, fixed)
    return (fixed + potentials(form, state, demand)) * validity(state)


@jax.jit
def project(form: Form, state: State, vector: _Arcs) -> _Arcs:
    """NaN if a weight is negative, or if even float64 would lose the result."""
    # The root has no derivative at zero, and must not spoil those of the other arcs.
    present = state.weights > 0
    root = jnp.where(present, jnp.sqrt(jnp.where(present, state.weights, 1)), 0)
    demand = jnp.zeros_like(vector, shape=form.network.num_nodes)
    projected = root * _response(form, state, demand, root * vector)[1]
    error = _rounding_error(form, *lax.stop_gradient((state, root)))
    sound = (error < _SPOILT) & ~any_of(state.weights < 0)
    return projected * jnp.where(sound, validity(state), jnp.nan)


def _rounding_error(form: Form, state: State, root: _Arcs) -> Float[Array, ""]:
    """About how far a projection moves when each node's flows are rounded: the root of the energy
    that routes that noise. It is taken for zero unless the weights span twenty decades."""

    def estimate() -> Array:
        flows = jnp.zeros_like(root, shape=form.network.num_nodes)
        for end in form.network.tail, form.network.head:
            flows = add_at(flows, end, root)
        lost = float(jnp.finfo(jnp.float64).eps) * noise(flows)
        return jnp.sqrt(jnp.abs((lost * potentials(form, state, lost)).sum()))

    wide = root.max() > 1e10 * root.min(where=root > 0, initial=jnp.inf)
    return only_if(wide, estimate, jnp.zeros_like(root, shape=()))


def noise(scale: Float[Array, " size"]) -> Float[Array, " size"]:
    """Each number times a pseudo-random one between -1 and 1, which is never zero."""
    return scale * (scramble(scale.size, 0) / SCRAMBLE_MEAN - 1).astype(scale.dtype)


@jax.custom_jvp
def potentials(form: Form, state: State, demand: _Nodes) -> _Nodes:
    """`A⁺ demand`, with zero at the held nodes. Only its derivatives need the drops."""
    null = NullSpace.of(form.network, state)
    return null.removed(form.sweep(state.numbers, null.removed(_free(state, demand))))


@potentials.defjvp
def _potentials_jvp(primals: Any, tangents: Any) -> tuple[_Nodes, _Nodes]:
    (form, state, demand), (_, change, more) = primals, tangents

    def precise(weights: _Arcs, ground: _Nodes | None, demand: _Nodes) -> _Nodes:
        changed = state._replace(weights=weights, ground=ground)
        return _response(form, changed, demand, jnp.zeros_like(weights))[0]

    return jax.jvp(
        precise, (state.weights, state.ground, demand), (change.weights, change.ground, more)
    )


def _response(form: Form, state: State, demand: _Nodes, flow: _Arcs) -> tuple[_Nodes, _Arcs]:
    """`x = A⁺ (demand + Bᵀ flow)` and `B x`, with both products by `B` taken in float64.

    In float32 they would lose the flow on a light arc and the drop across a heavy one. With
    `E = [I; B]` and `D = diag(ground, weights)` the map is `S = E (Eᵀ D E)⁺ Eᵀ`. It is symmetric,
    and `dS = -S dD S`, so it is differentiated as if it were the inverse of `D`.
    """
    fixed, null = lax.stop_gradient(state), NullSpace.of(form.network, state)

    def inverse(_: Any, sources: _Both) -> _Both:
        arguments, wide = (form, fixed, null, sources), partial(map_in_float64, _responded)
        if isinstance(form, Plain):
            return wide(*arguments)
        if sources.dtype == jnp.float64 or not has_float64(jax.default_backend()):
            return _responded(*arguments)
        return lax.platform_dependent(*arguments, tpu=_responded, default=wide)

    times = partial(jnp.multiply, diagonal(form.network, state))
    both = lax.custom_linear_solve(times, jnp.concatenate([demand, flow]), inverse, symmetric=True)
    return both[: demand.size], both[demand.size :]


def _responded(form: Form, state: State, null: NullSpace, sources: _Both) -> _Both:
    network = form.network
    demand, flow = jnp.split(sources.astype(float), [network.num_nodes])
    demand = _free(state, null.removed(demand) + divergence(network, flow))

    def sweep(demand: _Nodes) -> _Nodes:
        return form.sweep(state.numbers, _free(state, demand))

    if isinstance(form, Updatable) and demand.dtype != sources.dtype and not form.is_sampled:
        # Rounded to float32, this form's factor does not conserve flow.
        product = partial(_product, network, diagonal(network, state).astype(float))
        potential = _conjugate_gradients(product, sweep, demand)
    else:
        potential = sweep(demand)
    both = jnp.concatenate([null.removed(potential), drop(network, potential)])
    return both.astype(sources.dtype)


def _conjugate_gradients(product: _Map, precondition: _Map, demand: _Nodes) -> _Nodes:
    """Stops by the preconditioned residual, which is about the error's energy."""

    def step(state: Any) -> Any:
        turn, _, potential, residual, direction, previous = state
        guess = precondition(residual)
        size = guess @ residual
        direction = guess + size / previous * direction
        image = product(direction)
        length = jnp.where(size > 0, size / (direction @ image), 0)
        potential += length * direction
        going = size > _CONVERGED * jnp.abs(potential @ demand)
        return turn + 1, going, potential, residual - length * image, direction, size

    zeros = jnp.zeros_like(demand)
    start = 1, True, zeros, demand, zeros, jnp.ones_like(demand, shape=())
    _, going, potential, *_ = lax.while_loop(lambda x: x[1] & (x[0] < _MOST_TURNS), step, start)
    return jnp.where(going, jnp.nan, potential)


def _product(network: PaddedNetwork, both: _Both, potential: _Nodes) -> _Nodes:
    ground, weights = jnp.split(both, [network.num_nodes])
    return divergence(network, weights * drop(network, potential)) + ground * potential


def _free(state: State, values: _Nodes) -> _Nodes:
    return jnp.where(held_nodes(state), 0, values)
