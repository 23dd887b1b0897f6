"""A physics-informed network for −u″ = f on [−1, 1], with u(±1) = 0.

Adam gets the shape right. From there, `ssbroyden` and `optax.lbfgs` each get the same time.
"""

import itertools
import time

import jax
import jax.numpy as jnp
import optax
from _options import QUICK, save
from jax import Array
from matplotlib import pyplot

import jaxqn

jax.config.update("jax_enable_x64", True)
SECONDS, POINTS, GRID = 0.3 if QUICK else 5, jnp.linspace(-1, 1, 128), jnp.linspace(-1, 1, 1001)


def exact(x: Array) -> Array:
    return jnp.sin(jnp.pi * x) + 0.2 * jnp.sin(4 * jnp.pi * x)


def network(layers: list, x: Array) -> Array:
    h = x[None]
    for weights, bias in layers[:-1]:
        h = jnp.tanh(h @ weights + bias)
    return (1 - x**2) * (h @ layers[-1][0] + layers[-1][1])[0]  # zero at both ends by construction


def loss(layers: list) -> Array:
    residual = jax.vmap(jax.jacfwd(jax.jacfwd(lambda x: network(layers, x) - exact(x))))(POINTS)
    return jnp.mean(residual**2)


@jax.jit
def error(layers: list) -> Array:
    return jnp.linalg.norm(jax.vmap(network, (None, 0))(layers, GRID) - exact(GRID)) / jnp.linalg.norm(exact(GRID))


def train(
    opt: optax.GradientTransformationExtraArgs, layers: list, seconds: float, searches: bool
) -> tuple[list, list]:
    """Returns the layers, and (time, error) along the way."""

    def step(_: Array, carry: tuple) -> tuple:
        layers, state = carry
        value, grad = (
            optax.value_and_grad_from_state(loss)(layers, state=state) if searches else jax.value_and_grad(loss)(layers)
        )
        updates, state = opt.update(grad, state, layers, value=value, grad=grad, value_fn=loss)
        return optax.apply_updates(layers, updates), state

    carry = jax.tree.map(lambda leaf: jnp.asarray(leaf, leaf.dtype), (layers, opt.init(layers)))
    steps = jax.jit(lambda carry: jax.lax.fori_loop(0, 50, step, carry)).lower(carry).compile()
    history = [(0.0, error(layers))]
    while history[-1][0] < seconds:
        start = time.perf_counter()
        carry = jax.block_until_ready(steps(carry))
        history.append((history[-1][0] + time.perf_counter() - start, error(carry[0])))
    return carry[0], history


shapes = list(itertools.pairwise([1, 16, 1] if QUICK else [1, 16, 16, 1]))
keys = jax.random.split(jax.random.key(0), len(shapes))
layers = [
    (jax.random.normal(key, shape) / shape[0] ** 0.5, jnp.zeros(shape[1]))
    for key, shape in zip(keys, shapes, strict=True)
]
layers, _ = train(optax.chain(optax.adam(3e-3)), layers, SECONDS / 5, searches=False)
print(f"After Adam: relative error {error(layers):.1e}")

figure, ax = pyplot.subplots(figsize=(6, 3.6), layout="constrained")
for name, opt in (("jaxqn ssbroyden", jaxqn.optax.quasi_newton("ssbroyden")), ("optax.lbfgs", optax.lbfgs())):
    _, history = train(opt, layers, SECONDS, searches=True)
    print(f"After {SECONDS} s of {name}: relative error {history[-1][1]:.1e}")
    ax.semilogy(*zip(*history, strict=True), label=name)
ax.set(xlabel="seconds after Adam, without compiling", ylabel="relative error against the exact solution")
ax.legend()
save(figure, "pinn")
