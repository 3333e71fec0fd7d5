"""From what a call of the filters gives to the host's generations."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsmc.ensembles import filtering
from jaxsmc.ensembles.systematic import Particles
from jaxsmc.filters.population import Generation
from jaxsmc.runtime.workers import Arrays


def wanted(records: bool, outputs: tuple[Particles, Any]) -> tuple[Particles, filtering.Record]:
    last, record = outputs
    return outputs if records else (last, record._replace(parents=None, particles=None, tallies=None, variables=None))


def digest(
    shape: tuple[int, int], counts: np.ndarray, records: bool, learning: bool, outputs: tuple[Particles, Any]
) -> Arrays:
    """The record's sums; and under "LEG NAME", each generation that is wanted, with its filters in their own order."""
    (last, record), (filters, vectors), legs = outputs, shape, len(counts)
    found = {name: getattr(record, name)[:legs] for name in ("sums", "fault")}
    for name in ("log_likelihoods", "log_twisted", "squared_cv", "longest"):
        found[name] = getattr(record, name)[:legs, :filters]
    for leg in range(0 if records else legs - 1, legs):
        particles = jax.tree.map(lambda stack, leg=leg: stack[leg], record.particles) if records else last
        arrays = {name: getattr(particles, name) for name in Generation._fields[:3]}
        if vectors > 1:
            arrays["choices"] = np.asarray(particles.vectors) % vectors
        if records:
            arrays["parents"] = record.parents[leg]
        if record.tallies is not None and learning:
            arrays["variables"] = record.variables[leg]
            firings, exposures = record.tallies[leg]
            arrays["noises"] = np.stack([firings - exposures, exposures]).astype(jnp.bfloat16).view(np.int16)
        slots, room = particles.slot[:filters], filters * counts[leg]
        for name, array in arrays.items():
            found[f"{leg} {name}"] = array[..., :room].reshape(*array.shape[:-1], filters, -1).take(slots, axis=-2)
        found[f"{leg} log_weights"][slots < 0], found[f"{leg} chances"][slots < 0] = -np.inf, 0
    if last.pending is not None:
        found["pending"] = last.pending[:room].reshape(filters, -1, *last.pending.shape[1:]).take(slots, axis=0)
    return found


def gathered(count: int, size: int, each: int, groups: list[np.ndarray], digests: list[Arrays], leg: int) -> Generation:
    """One generation of all the filters, dead ones too."""
    chances, states = np.zeros((count, each), np.float32), np.zeros((size, count, each), np.int32)
    arrays = Generation(states, chances - np.inf, chances, chances.astype(np.int32))._asdict()
    for members, found in zip(groups, digests):
        for name in (name for name in arrays if f"{leg} {name}" in found):
            part = found[f"{leg} {name}"]
            if arrays[name] is None:
                arrays[name] = np.zeros((*part.shape[:-2], count, each), part.dtype)
            arrays[name][..., members, :] = part
    noises = arrays.pop("noises")
    return Generation(**arrays, noises=None if noises is None else noises.view(jnp.bfloat16))
