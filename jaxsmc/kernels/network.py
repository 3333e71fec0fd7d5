"""What the kernels know of a model: jumps, and pure functions of arrays.

A `Lanes` is a tuple with one array per species (or parameter, or reaction) and one element per path.
Keeping them apart lets the stoichiometry unroll at trace time into plain vector arithmetic.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

Lanes = tuple[Array, ...]
Rows = tuple[tuple[int, ...], ...]


class Target(NamedTuple):
    """One row of data. Each field has an element per observed column."""

    value: Array  # float32
    whole: Array  # the value as int32, so that large counts compare exactly
    seen: Array
    tolerance: Array
    side: Array  # -1 or 1 for a cell censored below or above `value`, which guides take as not seen; else 0
    fixed: Array  # not by column: the fixed values as they stand at this row


@dataclass(frozen=True, eq=False)
class Network:
    """A reaction network and how it is observed. It hashes by identity, as a static argument."""

    jumps: Rows  # [reaction][species]
    needs: Rows  # the count of each species that a reaction requires
    ceilings: tuple[int, ...]  # the largest count of each species that the arithmetic can be trusted with
    rates: Callable[[Lanes, Lanes], Sequence[Array]]  # of float counts and parameter values
    log_density: Callable[[Lanes, Lanes, Target], Array]  # of the row, given int counts and parameter values
    column_densities: Callable[[Lanes, Lanes, Target], Sequence[Array]]  # its terms, whether or not seen
    # A Gaussian stand-in for the row: per column, (observed - expected, variance).
    misfit: Callable[[Lanes, Lanes, Target], tuple[Sequence[Array], Sequence[Array]]]
    readouts: Rows  # [column][species] for exact columns that are whole-number sums; zeros for the others
    ratchets: Rows  # sums of those columns that no reaction lowers, as [ratchet][column]
    touches: Rows  # [column][reaction]: 1 where the reaction changes a species that the column reads
    noisy: bool
    smooth: tuple[bool, ...]  # [column]: whether its density is smooth in counts that are not whole
    elementwise: bool  # whether `rates` is known to hold nothing but elementwise arithmetic


def total(arrays: Sequence[Array]) -> Array:
    return functools.reduce(jnp.add, arrays)


def combine(coefficients: Sequence[int], arrays: Sequence[Array]) -> Array | int:
    """The sum of coefficient * array, skipping zeros at trace time."""
    total: Array | None = None
    for coefficient, array in zip(coefficients, arrays):
        if coefficient:
            term = array if coefficient == 1 else coefficient * array
            total = term if total is None else total + term
    return 0 if total is None else total


def exact_gaps(network: Network, state: Lanes, target: Target) -> list[Array]:
    """Observed minus current value of each whole-number column, in exact integer arithmetic."""
    return [count - combine(readout, state) for count, readout in zip(target.whole, network.readouts)]
