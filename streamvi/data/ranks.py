"""Quantiles of values that are never together, because they are on disk or in several processes."""

from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Float, UInt64

from streamvi.runtime import processes

_SIGN, _SCRAMBLE = np.uint64(2**63), np.uint64(0x9E3779B97F4A7C15)


def quantiles(
    count_below: Callable[[np.ndarray], np.ndarray], probabilities: Float[np.ndarray, " n"]
) -> Float[np.ndarray, " n"]:
    """As R's default gives them, for all the processes that share a model.

    `count_below` says how many of this one's values are less than each of some limits. Each order
    statistic is found bit by bit, as the greatest number that has few enough below it.
    """
    rank = (processes.total(count_below(np.array([np.inf]))) - 1) * probabilities
    wanted = np.append(np.floor(rank), np.ceil(rank))
    found = np.zeros(len(wanted), np.uint64)
    for bit in range(64):
        greater = found | _SIGN >> np.uint64(bit)
        found = np.where(processes.total(count_below(_number(greater))) <= wanted, greater, found)
    low, high = _number(found).reshape(2, -1)
    return low + (high - low) * (rank % 1)


def _number(place: UInt64[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
    """The floats that have these places in the order of them all."""
    numbers = np.where(place >= _SIGN, place ^ _SIGN, ~place).view(float)
    return np.where(np.isnan(numbers), np.copysign(np.inf, numbers), numbers)


def distinct(values: Float[np.ndarray, " n"]) -> Float[np.ndarray, " _"]:
    """Each value once, in order. If processes share a model, each goes to only one of them."""
    own = np.unique(values)
    if not processes.are_sharing():
        return own
    bits = (own + 0.0).view(np.uint64)  # which makes the two zeros one
    holder = ((bits ^ bits >> 32) * _SCRAMBLE >> 32) % (count := jax.process_count())
    received = processes.exchange([own[holder == k].tobytes() for k in range(count)])
    return np.unique(np.concatenate(list(map(np.frombuffer, received))))
