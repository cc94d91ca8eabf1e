"""`L`, `L⁺` and the projection, with their derivatives, for either form of a `Laplacian`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ..runtime.arrays import SCRAMBLE_MEAN, add_at, scramble, take
from ..runtime.loops import while_loop
from ..runtime.precision import has_float64, map_in_float64
from ..runtime.reductions import any_of
from ..tree import PaddedNetwork, divergence, drop, regions
from ._plain import Plain
from ._state import State, validity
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
    return _product(form.network, state.weights, potential) * validity(state)


@jax.jit
def solve(form: Form, state: State, demand: _Nodes) -> _Nodes:
    return _potentials(form, state, demand) * validity(state)


@jax.jit
def project(form: Form, state: State, vector: _Arcs) -> _Arcs:
    """NaN if even float64 would lose the result."""
    # The root has no derivative at zero, and must not spoil those of the other arcs.
    present = state.weights > 0
    root = jnp.where(present, jnp.sqrt(jnp.where(present, state.weights, 1)), 0)
    demand = jnp.zeros_like(vector, shape=form.network.num_nodes)
    projected = root * _response(form, state, demand, root * vector)[1]
    error = _rounding_error(form, *lax.stop_gradient((state, root)))
    return projected * jnp.where(error < _SPOILT, validity(state), jnp.nan)


def _rounding_error(form: Form, state: State, root: _Arcs) -> Float[Array, ""]:
    """About how far a projection moves when each node's flows are rounded: the root of the energy
    that routes that noise. It is taken for zero unless the weights span twenty decades."""

    def estimate() -> Array:
        network, size = form.network, form.network.num_nodes
        flows = add_at(
            add_at(jnp.zeros_like(root, shape=size), network.tail, root), network.head, root
        )
        signs = (scramble(size, 0) / SCRAMBLE_MEAN - 1).astype(root.dtype)
        noise = float(jnp.finfo(jnp.float64).eps) * flows * signs
        return jnp.sqrt(jnp.abs((noise * _potentials(form, state, noise)).sum()))

    wide = root.max() > 1e10 * root.min(where=root > 0, initial=jnp.inf)
    return only_if(wide, estimate, jnp.zeros_like(root, shape=()))


@jax.custom_jvp
def _potentials(form: Form, state: State, demand: _Nodes) -> _Nodes:
    """`L⁺ demand`. Only its derivatives need the drops."""
    centred = partial(_centred, _with_only(form.network, state.weights > 0))
    return centred(form.sweep(state.numbers, centred(demand)))


@_potentials.defjvp
def _potentials_jvp(primals: Any, tangents: Any) -> tuple[_Nodes, _Nodes]:
    form, state, demand = primals

    def potentials(weights: _Arcs, demand: _Nodes) -> _Nodes:
        return _response(form, state._replace(weights=weights), demand, jnp.zeros_like(weights))[0]

    return jax.jvp(potentials, (state.weights, demand), (tangents[1].weights, tangents[2]))


def _response(form: Form, state: State, demand: _Nodes, flow: _Arcs) -> tuple[_Nodes, _Arcs]:
    """`x = L⁺ (demand + Bᵀ flow)` and `B x`, with both products by `B` taken in float64.

    In float32 they would lose the flow on a light arc and the drop across a heavy one. With
    `E = [I; B]` and `D = diag(0, weights)` the map is `S = E (Eᵀ D E)⁺ Eᵀ`. It is symmetric, and
    `dS = -S dD S`, so it is differentiated as if it were the inverse of `D`.
    """
    fixed, network = lax.stop_gradient(state), _with_only(form.network, state.weights > 0)
    diagonal = jnp.concatenate([jnp.zeros_like(demand), state.weights])

    def inverse(_: Any, sources: _Both) -> _Both:
        arguments, wide = (form, fixed, network, sources), partial(map_in_float64, _responded)
        if isinstance(form, Plain):
            return wide(*arguments)
        if sources.dtype == jnp.float64 or not has_float64(jax.default_backend()):
            return _responded(*arguments)
        return lax.platform_dependent(*arguments, tpu=_responded, default=wide)

    sources = jnp.concatenate([demand, flow])
    both = lax.custom_linear_solve(
        partial(jnp.multiply, diagonal), sources, inverse, symmetric=True
    )
    return both[: demand.size], both[demand.size :]


def _responded(form: Form, state: State, network: PaddedNetwork, sources: _Both) -> _Both:
    demand, flow = jnp.split(sources.astype(float), [network.num_nodes])
    demand = _centred(network, demand) + divergence(network, flow)
    sweep = partial(form.sweep, state.numbers)
    if isinstance(form, Updatable) and demand.dtype != sources.dtype and not form.is_sampled:
        # Rounded to float32, this form's factor does not conserve flow.
        product = partial(_product, network, state.weights.astype(float))
        potential = _conjugate_gradients(product, sweep, demand)
    else:
        potential = sweep(demand)
    both = jnp.concatenate([_centred(network, potential), drop(network, potential)])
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


def _product(network: PaddedNetwork, weights: _Arcs, potential: _Nodes) -> _Nodes:
    return divergence(network, weights * drop(network, potential))


def _with_only(network: PaddedNetwork, present: Bool[Array, " arcs"]) -> PaddedNetwork:
    """The network with the components of these arcs. Where all are present, they are known."""
    tail, head, component = network

    cut = any_of(~present & (tail != head))
    search = partial(regions, tail, head, present, network.num_nodes)
    return network._replace(component=only_if(cut, search, component))


def only_if(wanted: Bool[Array, ""], compute: Callable[[], Array], otherwise: Array) -> Array:
    """A loop of one turn or none, since under `vmap` a `cond` would always compute."""

    def turn(state: tuple[Array, Array]) -> tuple[Array, Array]:
        return compute(), jnp.zeros_like(state[1])

    return while_loop(lambda state: state[1], turn, (jnp.where(wanted, 0, otherwise), wanted))[0]


def _centred(network: PaddedNetwork, values: _Nodes) -> _Nodes:
    """The values less their mean on each component, which is the null space of `L`."""
    label = network.component
    # Plain scatters, for `component_means` needs 64-bit types.
    size = take(add_at(jnp.zeros_like(label), label, jnp.ones_like(label)), label)

    def subtract(_: Array, values: _Nodes) -> _Nodes:
        sums = take(add_at(jnp.zeros_like(values), label, values), label)
        return values - sums / size.astype(values.dtype)

    # A scatter sums in sequence, and a second pass removes the rounding error of the first.
    return lax.fori_loop(0, 2, subtract, values)
