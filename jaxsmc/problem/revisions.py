"""How much of its final value a cell of each age holds, by the chain ladder (Mack 1993) on a table's own releases."""

from collections.abc import Sequence

import numpy as np

from jaxsmc.data.table import Data
from jaxsmc.models.completeness import covariate_names
from jaxsmc.models.groups import family_of
from jaxsmc.models.model import Model

_LEAST_SHARE, _MOST_DOUBT = 1e-3, 1.0


def completeness_by_row(model: Model, tables: Sequence[Data]) -> tuple[list[dict[str, np.ndarray]], list[str]]:
    """For each table, the covariates that completeness() is written in; and notices. A family's columns are pooled."""
    found, notices, families = [dict[str, np.ndarray]() for _ in tables], [], dict[str, list[str]]()
    for column in model.observations:
        if covariate_names(column.column)[0] in model.constants:
            families.setdefault(family_of(column.column), []).append(column.column)
    for family, columns in families.items():
        members = [
            (own, table, name)
            for own, table in zip(found, tables)
            for name in columns
            if table.find(name) in table.versions and len(table.released) > 1
        ]
        if not members:
            notices.append(f"The table has fewer than two releases, so completeness({family}) is 1.")
            continue
        period = min(np.median(np.diff(np.unique(table.times)).tolist() or [1]) for _, table, _ in members)
        ages = [
            np.floor((table.released - table.times[:, None]) / period + 1e-6).clip(0).astype(int)
            for _, table, _ in members
        ]
        values = [table.versions[str(table.find(name))][..., 0] for _, table, name in members]
        shortfalls, doubts, factors = _by_age(ages, values, [table.times for _, table, _ in members])
        for (own, _, name), now, factor in zip(members, ages, factors):
            own |= zip(covariate_names(name), (factor * shortfalls[now[:, -1]], doubts[now[:, -1]]))
    return found, notices


def _by_age(ages: list[np.ndarray], values: list[np.ndarray], times: list[np.ndarray]) -> tuple[np.ndarray, ...]:
    """Minus the log of the share, and the log sd of that for a new row; and each member's multiple of the former.

    The arrays are each member's [row, release].
    """
    parts = [
        np.stack(
            np.broadcast_arrays(
                member, when[:, None], age[:, :-1], age[:, 1:], age[:, -1:], value[:, :-1], value[:, 1:], value[:, -1:]
            )
        )
        for member, (age, value, when) in enumerate(zip(ages, values, times))
    ]
    pairs = np.concatenate([part[:, np.isfinite(part).all(axis=0) & (part[4] > part[2])] for part in parts], axis=1)
    (owners, age, next_age, last_age), (when, value, next_value, last) = (
        pairs[[0, 2, 3, 4]].astype(int),
        pairs[[1, 5, 6, 7]],
    )
    shares, doubts = np.ones(max(map(np.max, ages)) + 1), np.zeros(max(map(np.max, ages)) + 1)
    for old in np.unique(age)[::-1]:
        own = (age == old) & (next_age > old)
        if (whole := np.sum(next_value[own] / shares[next_age[own]])) > 0:
            shares[: old + 1] = np.clip(
                value[own].sum() / whole, _LEAST_SHARE, 1
            )  # and the younger, until they are seen
    finals = last / shares[last_age]
    for old in np.unique(age)[::-1]:
        own, share = age == old, shares[old]
        rows = np.unique(when[own], return_inverse=True)[1]
        seen, whole = np.bincount(rows, value[own]), np.bincount(rows, finals[own])
        # Beyond the binomial's, which the noise has already. With few rows, half the shortfall is in doubt.
        between = max(np.sum((seen - share * whole) ** 2 - share * (1 - share) * whole), 0) / (
            np.sum(whole**2) + 1e-300
        )
        count = whole.sum() ** 2 / (np.sum(whole**2) + 1e-300)
        variance = (
            between * (1 + 2 / (count + 1e-9))
            + share * (1 - share) / (whole.sum() + 1)
            + (share * (1 - share) / 2) ** 2 / (1 + count) ** 2
        )
        doubts[: old + 1] = min(np.sqrt(np.log1p(variance / (share * np.log(share) - 1e-9) ** 2)), _MOST_DOUBT)
    # A member's own multiple is drawn towards 1 as far as the members' agreement allows.
    missing, expected = (np.bincount(owners, own, len(ages)) for own in (finals - value, finals * (1 - shares[age])))
    errors = np.bincount(owners, (finals * shares[age] - value) ** 2, len(ages)) / (expected + 1e-9) ** 2 + 1 / (
        expected + 1e-9
    )
    excess = missing / (expected + 1e-9) - 1
    spread = max(np.average(excess**2 - errors, weights=1 / errors), 0) * (len(ages) > 1)
    return -np.log(shares), doubts, np.maximum(1 + excess * spread / (spread + errors), 0)
