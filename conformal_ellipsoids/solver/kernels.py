"""The solver's inner loops."""

from __future__ import annotations

import math

import numpy as np

from ..arguments import Array
from .compiling import compiled, compiled_when_busy

BLOCK = 128  # points, whose coordinates fit in the fastest cache


@compiled_when_busy(lambda lifted, *_: 20 * len(lifted) * lifted.size)
def ascend(lifted: Array, start: Array, tolerance: float, max_steps: int) -> Array:
    """Return better weights than `start`, by Wolfe-Atwood steps.

    `lifted` is (p, m), a column a point, whitened so that M = sum w q q' starts as the identity. The weights sum
    to 1 and are optimal when every leverage q' inv(M) q is at most p, and equal to p wherever w > 0. A step moves
    weight toward the point of largest leverage or away from the weighted point of smallest, by the exact best
    amount, and updates inv(M) and all leverages by rank one.
    """
    p, m = lifted.shape
    weights = start.copy()
    precision = np.zeros((p, p))  # inv(M)
    leverage = np.zeros(m)
    pulled = np.zeros(p)  # inv(M) q, for the chosen point
    overlap = np.zeros(m)  # each point's product with that
    for a in range(p):
        precision[a, a] = 1.0
        for i in range(m):
            leverage[i] += lifted[a, i] * lifted[a, i]

    for _ in range(max_steps):
        toward = away = 0
        largest = 0.0
        smallest = math.inf
        for i in range(m):
            if leverage[i] > largest:
                toward = i
                largest = leverage[i]
            if leverage[i] < smallest and weights[i] > 0:
                away = i
                smallest = leverage[i]
        if max(largest - p, p - smallest) <= tolerance * p:
            break
        chosen = toward if largest - p > p - smallest else away
        own = leverage[chosen]

        emptying = -weights[chosen] / (1 - weights[chosen])  # the step that leaves the point no weight
        step = emptying
        if own > 1:
            step = max((own / p - 1) / (own - 1), emptying)
        for i in range(m):
            weights[i] *= 1 - step
            overlap[i] = 0.0
        weights[chosen] = weights[chosen] + step if step > emptying else 0.0
        if own > 1e6 * p or step > 0.999:  # the update would cancel most digits: let the caller whiten afresh
            break

        # The Sherman-Morrison formula.
        for a in range(p):
            total = 0.0
            for b in range(p):
                total += precision[a, b] * lifted[b, chosen]
            pulled[a] = total
        shrink = step / (1 - step + step * own)
        grow = 1 / (1 - step)
        for a in range(p):
            pull = pulled[a]
            for b in range(p):
                precision[a, b] = (precision[a, b] - shrink * pull * pulled[b]) * grow
            for i in range(m):
                overlap[i] += pull * lifted[a, i]
        for i in range(m):
            leverage[i] = (leverage[i] - shrink * overlap[i] * overlap[i]) * grow
    return weights


@compiled
def scan(points: Array, center: Array, whitener: Array, out: Array) -> None:
    """Write |whitener (x − center)|² for each row x into `out`. `whitener` is lower triangular."""
    n, d = points.shape
    # A block is transposed into cache, so that the arithmetic runs along points and not along a short row.
    # Four columns at a time save most loads and stores; zeros pad d to a multiple of four.
    padded = (d + 3) // 4 * 4
    block = np.zeros((padded, BLOCK))
    row = np.zeros(padded)
    coordinate = np.zeros(BLOCK)
    total = np.zeros(BLOCK)
    for start in range(0, n, BLOCK):
        count = min(BLOCK, n - start)
        rows = points[start : start + count]
        for a in range(d):
            middle = center[a]
            for i in range(count):
                block[a, i] = rows[i, a] - middle
        for i in range(BLOCK):
            total[i] = 0.0
        for a in range(d):
            for b in range(d):
                row[b] = whitener[a, b]
            for b in range(0, a + 1, 4):
                w0, w1, w2, w3 = row[b], row[b + 1], row[b + 2], row[b + 3]
                x0, x1, x2, x3 = block[b], block[b + 1], block[b + 2], block[b + 3]
                for i in range(BLOCK):
                    coordinate[i] += w0 * x0[i] + w1 * x1[i] + w2 * x2[i] + w3 * x3[i]
            for i in range(BLOCK):
                total[i] += coordinate[i] * coordinate[i]
                coordinate[i] = 0.0
        for i in range(count):
            out[start + i] = total[i]
