"""The solver's inner loops, compiled once by Numba and cached on disk."""

from __future__ import annotations

import numpy as np

from ..arguments import Array
from .compiling import compiled

BLOCK = 128


@compiled
def ascend(lifted: Array, weights: Array, tolerance: float, max_steps: int) -> int:
    """Improve `weights` in place by Wolfe-Atwood steps, and return how many were taken.

    `lifted` is (p, m), a column a point, whitened so that M = sum w q q' starts as the identity. The weights sum
    to 1 and are optimal when every leverage q' inv(M) q is at most p, and equal to p wherever w > 0. A step moves
    weight toward the point of largest leverage or away from the weighted point of smallest, by the exact best
    amount, and updates inv(M) and all leverages by rank one.
    """
    p, m = lifted.shape
    precision, leverage = np.zeros((p, p)), np.zeros(m)
    point, pulled, overlap = np.zeros(p), np.zeros(p), np.zeros(m)
    for a in range(p):
        precision[a, a] = 1.0
        for i in range(m):
            leverage[i] += lifted[a, i] * lifted[a, i]

    for taken in range(max_steps):
        toward, away, largest, smallest = 0, 0, 0.0, np.inf
        for i in range(m):
            if leverage[i] > largest:
                toward, largest = i, leverage[i]
            if leverage[i] < smallest and weights[i] > 0:
                away, smallest = i, leverage[i]
        if max(largest - p, p - smallest) <= tolerance * p:
            return taken
        chosen = toward if largest - p > p - smallest else away
        own = leverage[chosen]
        step = (own / p - 1) / (own - 1) if own > 1 else -np.inf
        dropped = step <= -weights[chosen] / (1 - weights[chosen])
        if dropped:
            step = -weights[chosen] / (1 - weights[chosen])
        for i in range(m):
            weights[i] *= 1 - step
        weights[chosen] = 0.0 if dropped else weights[chosen] + step
        if own > 1e6 * p or step > 0.999:  # the update would cancel most digits: let the caller whiten afresh
            return taken + 1

        for a in range(p):
            point[a] = lifted[a, chosen]
        for a in range(p):
            total = 0.0
            for b in range(p):
                total += precision[a, b] * point[b]
            pulled[a] = total
        shrink, grow = step / (1 - step + step * own), 1 / (1 - step)
        for i in range(m):
            overlap[i] = 0.0
        for a in range(p):
            pull = pulled[a]
            for b in range(p):
                precision[a, b] = (precision[a, b] - shrink * pull * pulled[b]) * grow
            for i in range(m):
                overlap[i] += pull * lifted[a, i]
        for i in range(m):
            leverage[i] = (leverage[i] - shrink * overlap[i] * overlap[i]) * grow
    return max_steps


@compiled
def scan(points: Array, center: Array, whitener: Array, out: Array) -> None:
    """Write |whitener (x − center)|² for each row x into `out`. `whitener` is lower triangular."""
    n, d = points.shape
    # A block is transposed into cache, so that the arithmetic runs along points and not along a short row.
    # Four columns at a time save most loads and stores; zeros pad d to a multiple of four.
    padded = (d + 3) // 4 * 4
    block, row = np.zeros((padded, BLOCK)), np.zeros(padded)
    coordinate, total = np.zeros(BLOCK), np.zeros(BLOCK)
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


@compiled
def spanning_rows(deviations: Array, chosen: Array) -> None:
    """Fill `chosen` with rows that are far from each other's span, by greedy Gram-Schmidt. Destroys `deviations`."""
    n, d = deviations.shape
    direction = np.zeros(d)
    for k in range(len(chosen)):
        longest = -1.0
        for i in range(n):
            along, length = 0.0, 0.0
            for a in range(d):
                along += deviations[i, a] * direction[a]
            for a in range(d):
                deviations[i, a] -= along * direction[a]
                length += deviations[i, a] * deviations[i, a]
            if length > longest:
                chosen[k], longest = i, length
        for a in range(d):
            direction[a] = deviations[chosen[k], a] / np.sqrt(max(longest, 1e-300))
