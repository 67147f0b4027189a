"""L-BFGS on a smoothed quantile of the size, compiled whole: on small inputs a Python loop costs more than the maths.

The parameters are a shift (d), the logs of a triangular whitener's diagonal (d), and its entries below that by row.
"""

from __future__ import annotations

import math

import numpy as np

from ..arguments import Array
from .compiling import compiled

MEMORY = 8  # past moves; Nocedal and Wright advise 3 to 20
BACKTRACKS = 8  # leave a step of under a ten-thousandth
SUFFICIENT = 1e-4  # Armijo's share of the promised decrease


@compiled
def whitener_of(parameters: Array, d: int) -> Array:
    """Return the lower-triangular matrix that the parameters stand for."""
    whitener = np.zeros((d, d))
    at = 2 * d
    for a in range(d):
        whitener[a, a] = math.exp(min(max(parameters[d + a], -20.0), 20.0))
        for b in range(a):
            whitener[a, b] = parameters[at]
            at += 1
    return whitener


@compiled
def size_loss(
    parameters: Array, white: Array, first: int, weights: Array, order: Array, centered: bool, stiffness: float
) -> tuple[float, Array]:
    """Return the loss and its gradient. `order` is the rows' last order by distance, and is mended in place."""
    n, d = white.shape
    whitener = whitener_of(parameters, d)
    moved = white @ whitener.T
    squares = np.empty(n)
    for i in range(n):
        total = 1e-12
        for a in range(d):
            moved[i, a] -= parameters[a]
            total += moved[i, a] ** 2
        squares[i] = total
    _sort_by(order, squares)
    value = 0.0
    gradient = np.zeros(len(parameters))
    pulls = np.empty((len(weights), d))
    near = np.empty((len(weights), d))
    for k in range(len(weights)):
        i = order[first + k]
        value += d / 2 * weights[k] * math.log(squares[i])
        for a in range(d):
            pulls[k, a] = moved[i, a] * (d * weights[k] / squares[i])
            near[k, a] = white[i, a]
            if not centered:
                gradient[a] -= pulls[k, a]
    slope = pulls.T @ near
    at = 2 * d
    for a in range(d):
        value -= math.log(whitener[a, a])
        gradient[d + a] = slope[a, a] * whitener[a, a] - 1
        for b in range(a):
            gradient[at] = slope[a, b]
            at += 1
    _add(gradient, stiffness, parameters)
    return value + stiffness / 2 * _dot(parameters, parameters), gradient


@compiled
def minimise_size(
    white: Array, first: int, weights: Array, centered: bool, stiffness: float, steps: int, tolerance: float
) -> Array:
    """Return the parameters after at most `steps` steps, each of which lowers the loss."""
    n, d = white.shape
    point = np.zeros(d * (d + 3) // 2)
    order = np.arange(n)
    moves = np.zeros((MEMORY, len(point)))
    changes = np.zeros((MEMORY, len(point)))
    value, gradient = size_loss(point, white, first, weights, order, centered, stiffness)
    count = 0
    for _ in range(steps):
        direction = _direction(gradient, moves, changes, count)
        promised = _dot(direction, gradient)
        length = 1.0
        is_lower = False
        for _ in range(BACKTRACKS):
            trial = point.copy()
            _add(trial, length, direction)
            new_value, new_gradient = size_loss(trial, white, first, weights, order, centered, stiffness)
            is_lower = new_value <= value + SUFFICIENT * length * promised
            if is_lower:
                break
            length *= 0.3
        if not is_lower:
            break
        if _dot(direction, new_gradient) > 0.999 * promised:  # the loss curves upward along this move
            for i in range(len(point)):
                moves[count % MEMORY, i] = trial[i] - point[i]
                changes[count % MEMORY, i] = new_gradient[i] - gradient[i]
            count += 1
        gain = value - new_value
        point = trial
        value = new_value
        gradient = new_gradient
        if gain < tolerance:
            break
    return point


@compiled
def _direction(gradient: Array, moves: Array, changes: Array, count: int) -> Array:
    """The two-loop recursion (Nocedal, 1980)."""
    direction = np.zeros(len(gradient))
    shares = np.zeros(MEMORY)
    scale = 0.2
    _add(direction, -1.0, gradient)
    for k in range(count - 1, max(count - MEMORY, 0) - 1, -1):
        move = moves[k % MEMORY]
        change = changes[k % MEMORY]
        shares[k % MEMORY] = _dot(move, direction) / _dot(move, change)
        _add(direction, -shares[k % MEMORY], change)
        if k == count - 1:
            scale = _dot(move, change) / _dot(change, change)
    _add(direction, scale - 1, direction)
    for k in range(max(count - MEMORY, 0), count):
        move = moves[k % MEMORY]
        change = changes[k % MEMORY]
        _add(direction, shares[k % MEMORY] - _dot(change, direction) / _dot(move, change), move)
    return direction


@compiled
def _sort_by(order: Array, keys: Array) -> None:
    """Shell's sort, which is quick on an order that is nearly right."""
    gap = 1
    while 9 * gap < len(order):
        gap = 4 * gap + 1
    while gap:
        for i in range(gap, len(order)):
            row = order[i]
            at = i
            while at >= gap and keys[order[at - gap]] > keys[row]:
                order[at] = order[at - gap]
                at -= gap
            order[at] = row
        gap //= 4


@compiled
def _dot(one: Array, other: Array) -> float:
    total = 0.0
    for i in range(len(one)):
        total += one[i] * other[i]
    return total


@compiled
def _add(target: Array, factor: float, vector: Array) -> None:
    for i in range(len(target)):
        target[i] += factor * vector[i]
