"""SOAP (Vyas et al., 2024): Adam, in the eigenvectors of the products of a matrix's gradients."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

MOMENTUM, MEMORY, BASIS_MEMORY = 0.95, 0.99, 0.997
STEPS_A_BASIS = 64


class State(NamedTuple):
    mean: jax.Array
    square: jax.Array
    """In the basis U, V, which are the eigenvectors of L and R."""
    L: jax.Array
    R: jax.Array
    U: jax.Array
    V: jax.Array


def start(matrices):
    def state(x):
        U, V = map(jnp.eye, x.shape)
        return State(0 * x, 0 * x, 1e-12 * U, 1e-12 * V, U, V)

    return {name: state(x) for name, x in matrices.items()}


@jax.jit
def _move(matrices, gradients, states, count, rate, decay):
    moved, after = {}, {}
    for name, (mean, square, L, R, U, V) in states.items():
        G = sum(each[name] for each in gradients)
        mean += (1 - MOMENTUM) * (G - mean)
        square += jnp.maximum(1 - MEMORY, 1 / count) * ((U.T @ G @ V) ** 2 - square)
        L += (1 - BASIS_MEMORY) * (G @ G.T - L)
        R += (1 - BASIS_MEMORY) * (G.T @ G - R)
        change = U @ (U.T @ mean @ V / (jnp.sqrt(square) + 1e-9)) @ V.T
        moved[name] = matrices[name] - rate * (change + decay * matrices[name])
        after[name] = State(mean, square, L, R, U, V)
    return moved, after


@jax.jit
def _in_new_basis(state):
    U, V = jnp.linalg.eigh(state.L)[1], jnp.linalg.eigh(state.R)[1]
    square = (U.T @ state.U) ** 2 @ state.square @ (state.V.T @ V) ** 2
    return state._replace(square=square, U=U, V=V)


def step(matrices, gradients, states, count, rate, decay):
    """The matrices and their states after step number `count`, which adds up the gradients."""
    matrices, states = _move(matrices, gradients, states, count, rate, decay)
    if count % STEPS_A_BASIS == 1:
        states = {name: _in_new_basis(state) for name, state in states.items()}
    return matrices, states
