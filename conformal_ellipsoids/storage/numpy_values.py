"""The parts of NumPy's values: scalars, arrays of anything but real numbers, and random generators."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..arguments import Array

BIT_GENERATORS = ("MT19937", "PCG64", "PCG64DXSM", "Philox", "SFC64")


def take_apart(value: Any) -> tuple[str, dict[str, Any]] | None:
    """Return the type and the parts of a value, or None if it is not of this family."""
    if isinstance(value, np.generic) and value.dtype.kind != "V":
        return "scalar", {"dtype": _dtype_name(value.dtype), "value": _plain(value)}
    if isinstance(value, np.ndarray) and value.dtype.kind in "mM":
        return "time_array", {"dtype": value.dtype.name, "counts": value.astype(np.int64)}
    if isinstance(value, np.ndarray) and value.dtype.kind != "V":
        parts = {"dtype": _dtype_name(value.dtype), "shape": list(value.shape), "items": value.ravel().tolist()}
        return "item_array", parts
    if isinstance(value, np.random.RandomState):
        return "random_state", {"state": value.get_state(legacy=False)}
    if isinstance(value, np.random.Generator):
        # The seed sequence gives the generators that this one spawns.
        seeds = getattr(value.bit_generator.seed_seq, "state", None)
        return "generator", {"state": value.bit_generator.state, "seeds": seeds}
    return None


def _dtype_name(dtype: np.dtype[Any]) -> str:
    if dtype.kind == "T":  # text of any length, whose own name NumPy cannot read
        return "T"
    return str(dtype)


def _plain(scalar: Any) -> Any:
    if scalar.dtype.kind in "mM":
        return int(scalar.astype(np.int64))
    if scalar.dtype.kind in "fc":
        return str(scalar)  # the shortest text that reads back the same, at any precision
    return scalar.item()


def _scalar(dtype: str, value: Any) -> Any:
    return np.array(value).astype(dtype)[()]


def _item_array(dtype: str, shape: list[int], items: list[Any]) -> Array:
    if dtype == "object":  # np.array would spread tuples over another axis
        return np.fromiter(items, dtype=object, count=len(items)).reshape(shape)
    return np.array(items, dtype=dtype).reshape(shape)


def _bit_generator(state: dict[str, Any], seeds: dict[str, Any] | None = None) -> Any:
    kind = state["bit_generator"]
    if kind not in BIT_GENERATORS:
        raise ValueError(f"{kind} is no generator of NumPy's")
    bits = getattr(np.random, kind)(np.random.SeedSequence(**seeds or {}))
    bits.state = state
    return bits


def _random_state(state: dict[str, Any]) -> np.random.RandomState:
    random_state = np.random.RandomState(_bit_generator(state))
    random_state.set_state(state)  # with the normal number that it holds in reserve
    return random_state


BUILDERS: dict[str, Any] = {
    "scalar": _scalar,
    "time_array": lambda dtype, counts: counts.astype(dtype),
    "item_array": _item_array,
    "random_state": _random_state,
    "generator": lambda state, seeds: np.random.Generator(_bit_generator(state, seeds)),
}
