"""Lower-triangular factors F of shape matrices F F'. Working on F keeps twice the digits."""

from __future__ import annotations

import functools
import math

import numpy as np
from scipy.linalg import lapack

from ..arguments import Array

TINY = 1e-300  # keeps a division by a length of 0 finite, and changes no length that data can have
LAPACK_BLOCK = 64  # columns of workspace, with which LAPACK takes its faster blocked QR


def log_unit_ball(d: int) -> float:
    """Return the log volume of the unit ball in `d` dimensions."""
    return d / 2 * math.log(math.pi) - math.lgamma(d / 2 + 1)


def log_det(factor: Array) -> float:
    """Return the log determinant of a factor."""
    return float(np.log(factor.diagonal()).sum())


def factor_sizes(factors: Array) -> Array:
    """Return the d-th root of the determinant of each factor (n, d, d)."""
    return np.exp(np.log(np.diagonal(factors, axis1=1, axis2=2)).mean(axis=1))


def lower_factor(root: Array) -> Array:
    """Return the factor of root root', for `root` of shape (..., p, d) with p <= d, without forming that product."""
    if root.ndim == 2:  # the solver's hot path, where NumPy's wrapper costs more than the factorisation
        p = len(root)
        packed = lapack.dgeqrf(root.T, lwork=LAPACK_BLOCK * p)[0]
        lower = np.where(_lower_mask(p), packed[:p].T, 0.0)
    else:
        upper = np.linalg.qr(root.swapaxes(-1, -2), mode="r")
        lower = np.swapaxes(upper, -1, -2)
    signs = np.where(np.diagonal(lower, axis1=-2, axis2=-1) < 0, -1.0, 1.0)
    return lower * signs[..., None, :]


@functools.lru_cache(maxsize=4)
def _lower_mask(d: int) -> Array:
    return np.tri(d, dtype=bool)


def inverse(factor: Array) -> Array:
    """Return the inverse of a factor."""
    return lapack.dtrtri(factor.T, lower=False)[0].T


def whiten(factor: Array, vectors: Array) -> Array:
    """Return inv(factor) v for each row v of `vectors`."""
    if not vectors.size:
        return np.zeros(vectors.shape)
    return lapack.dtrtrs(factor.T, vectors.T, lower=False, trans=1)[0].T


def whiten_each(factors: Array, which: Array, vectors: Array) -> Array:
    """Return inv(factors[which[i]]) vectors[i] for each row i."""
    if len(factors) == 1:
        return whiten(factors[0], vectors)
    if len(which) == 1:
        return whiten(factors[which[0]], vectors)
    white = np.empty(vectors.shape)
    if len(factors) > vectors.shape[1]:  # many small factors: substitute forward in all rows at once
        for j in range(vectors.shape[1]):
            row = factors[which, j, : j + 1]
            white[:, j] = (vectors[:, j] - np.einsum("ij,ij->i", row[:, :j], white[:, :j])) / row[:, j]
    else:
        for k in np.unique(which):
            white[which == k] = whiten(factors[k], vectors[which == k])
    return white


def row_norms(vectors: Array) -> Array:
    """Return the length of each vector along the last axis."""
    return np.sqrt(np.einsum("...i,...i->...", vectors, vectors))
