"""Giving a table a column for each level, named as the model's members are, whether it came long or wide."""

import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxsmc.data.grids import SUMMARY
from jaxsmc.data.headers import fold
from jaxsmc.data.levels import as_level, level_position, spans_all
from jaxsmc.data.panels import is_near_the_sum
from jaxsmc.data.table import Data
from jaxsmc.errors import InputError, quote
from jaxsmc.models.group_tables import plain_values
from jaxsmc.models.groups import family_of, member, unknown_level
from jaxsmc.models.model import Model

_NONE, _TOTAL, _UNKNOWN = -1, -2, -3  # in place of a level's position


def spellings(model: Model, names: Sequence[str]) -> list[str]:
    """The headers under which these names may come."""
    found = [*names, *model.groups]
    for family in _families(model, names):
        inner = [own[len(family) + 1 : -1] for own in model.members[family].ravel()]
        found += [family, *(f"{family}_{level.replace(',', '_')}" for level in inner)]
        found += inner * (family == _sole_family(model))
    return list(dict.fromkeys(found))


def _families(model: Model, names: Sequence[str]) -> list[str]:
    return list(dict.fromkeys(family_of(name) for name in names if "[" in name and family_of(name) in model.members))


def _sole_family(model: Model) -> str | None:
    """The one that bare levels stand for."""
    families = _families(model, [column.column for column in model.observations] or model.species)
    return families[0] if len(families) == 1 else None


def by_level(model: Model, names: Sequence[str], table: Data, may_lack_levels: bool = False) -> Data:
    if not model.groups:
        return table
    families, table = _families(model, names), _with_member_headers(model, names, table)
    keys = {group: header for group in model.groups if group not in model.categories and (header := table.find(group))}
    for family in families:
        lacking = [group for group in model.shapes[family] if group not in keys]
        is_wide = any(name in table.headers for name in model.members[family].flat)
        if lacking and table.find(family) and family not in names and not is_wide:
            raise InputError(
                f"{table.title}: {quote(family)} has a value for each {lacking[0]}. Add a column {quote(lacking[0])} "
                f"that gives each row's level, or name the columns as {model.members[family].flat[0]}."
            )
    return _Pivot(model, table, keys, may_lack_levels).table(families, names) if keys else table


def _with_member_headers(model: Model, names: Sequence[str], table: Data) -> Data:
    new, known = {}, set(names)
    for header in (
        header for header in table.headers if header not in known and fold(header) not in map(fold, model.groups)
    ):
        for family in _families(model, names):
            match = re.fullmatch(rf"{re.escape(family)}\s*(?:\[(.*)\]|[_ .](.*))", header, re.IGNORECASE)
            text = (match[1] or match[2] or "") if match else header if family == _sole_family(model) else None
            if text is not None and (
                levels := _levels_in(text, [model.groups[group] for group in model.shapes[family]])
            ):
                new[header] = member(family, levels)
            elif match and match[1] and len(shape := model.shapes[family]) == 1:
                if _names_all(match[1], model.groups[shape[0]]):
                    continue
                problem = unknown_level(match[1], shape[0], model.groups[shape[0]])
                raise InputError(f"{table.title}, column {quote(header)}: {problem}")
    for name, count in Counter(new.get(header, header) for header in table.headers).most_common(1):
        if count > 1:
            raise InputError(f"{table.title}: two columns stand for {name}. Keep one.")
    parts = "columns", "unreadable", "ranges", "texts", "levels", "labels", "versions"
    renamed = {part: {new.get(key, key): value for key, value in getattr(table, part).items()} for part in parts}
    return replace(table, **renamed) if new else table  # type: ignore[arg-type]


def _names_all(text: str, levels: Sequence[str]) -> bool:
    return bool(SUMMARY.fullmatch(text)) or spans_all(text, levels)


def _levels_in(text: str, groups: Sequence[tuple[str, ...]]) -> list[str] | None:
    """A level of each group, with commas or underscores between them."""
    for cut in [found.start() for found in re.finditer("[,_]", text)] if len(groups) > 1 else [len(text)]:
        position = level_position(as_level(text[:cut].strip().strip("'\"")), groups[0])
        rest = _levels_in(text[cut + 1 :], groups[1:]) if len(groups) > 1 and position is not None else []
        if position is not None and rest is not None:
            return [groups[0][position], *rest]
    return None


class _Pivot:
    """From a long table. A second row with the same time and levels is a repeated measurement."""

    def __init__(self, model: Model, long: Data, keys: dict[str, str], may_lack_levels: bool) -> None:
        self.model, self.long, self.keys, self.may_lack_levels = model, long, keys, may_lack_levels
        self.positions = {group: self._positions(group, header) for group, header in keys.items()}
        seen, copies = Counter[tuple[float, ...]](), []
        for key in zip(long.times.tolist(), *(places.tolist() for places in self.positions.values())):
            copies.append(seen[key])
            seen[key] += 1
        pairs = np.column_stack([long.times, copies])
        _, self.firsts, self.rows = np.unique(pairs, axis=0, return_index=True, return_inverse=True)

    def _positions(self, group: str, header: str) -> np.ndarray:
        long, levels = self.long, self.model.groups[group]
        cells = long.labels.get(header) or long.texts.get(header) or long[header].tolist()
        texts, found = ["" if cell != cell else as_level(cell) for cell in cells], {"": _NONE}
        for text in texts:
            if text not in found:
                position = level_position(text, levels)
                found[text] = position if position is not None else _TOTAL if _names_all(text, levels) else _UNKNOWN
        positions = np.array([found[text] for text in texts])
        for text in (text for text, position in found.items() if position == _UNKNOWN):
            own = np.array(texts) == text
            if len(set(positions[positions >= 0])) < max(len(levels), 2) or not self._sum_up(own, positions >= 0):
                raise InputError(f"{long.place(texts.index(text), header)}: {unknown_level(text, group, levels)}")
        return np.where(positions == _UNKNOWN, _TOTAL, positions)

    def _sum_up(self, totals: np.ndarray, parts: np.ndarray) -> bool:
        """Whether the first rows hold about the sum of the others at each time, in a column that is observed."""
        long, moments = self.long, np.unique(self.long.times, return_inverse=True)[1]
        names = [
            family_of(name) for name in (*self.model.species, *(column.column for column in self.model.observations))
        ]
        observed = [long.columns[header] for name in set(names) if (header := long.find(name) or "") in long.columns]
        return any(
            is_near_the_sum(*(np.bincount(moments, np.nan_to_num(cells) * rows) for rows in (totals, parts)))
            for cells in observed
        )

    def table(self, families: Sequence[str], names: Sequence[str]) -> Data:
        long, columns, ranges, versions = self.long, {}, dict[str, np.ndarray](), dict[str, np.ndarray]()
        wanted = [*names, *(family for family in families if set(self.model.shapes[family]) <= set(self.keys))]
        owners = {header: name for name in wanted if (header := long.find(name, wanted))}
        for header in (header for header in long.headers if header not in self.keys.values() and header in owners):
            shape = self.model.shapes[owners[header]] if owners[header] not in names else ()
            members = self.model.members[owners[header]].ravel() if shape else [header]
            for name, cells in zip(members, self._spread(header, shape).transpose(1, 2, 0)):
                columns[name] = cells[0]
                ranges |= {} if np.isnan(cells[1:3]).all() else {name: cells[1:3].T}
                versions |= {name: cells[3:].T.reshape(len(self.firsts), -1, 3)} if len(cells) > 3 else {}
        unused = {header: "it is not used" for header in long.headers if header not in (*owners, *self.keys.values())}
        totals = np.flatnonzero(np.any([place == _TOTAL for place in self.positions.values()], axis=0))
        notices = tuple(
            f"{long.place(row)}: its values by level are ignored, as it sums up others." for row in totals[:1]
        )
        return replace(
            long,
            times=long.times[self.firsts],
            columns=columns,
            rows=tuple(long.rows[row] for row in self.firsts),
            unreadable=unused,
            ranges=ranges,
            versions=versions,
            notices=long.notices + notices,
            not_a_series=None if len(long.written.used) else long.not_a_series,
            texts={},
            labels={},
            written=replace(
                long.written,
                cells={key: [cells[row] for row in self.firsts] for key, cells in long.written.cells.items()},
            ),
        )

    def _spread(self, header: str, shape: Sequence[str]) -> np.ndarray:
        """[row, member, the value and its limits, and then those at each release]."""
        long, sizes = self.long, [len(self.model.groups[group]) for group in shape]
        cells = np.column_stack([long[header], long.limits(header)])
        whole = np.column_stack([cells, long.versions.get(header, cells[:, :0]).reshape(len(long), -1)])
        is_filled, places = ~np.isnan(whole).all(axis=1), np.zeros(len(long), int)
        for group, size in zip(shape, sizes):
            own = self.positions[group]
            for row in np.flatnonzero(is_filled & (own == _NONE))[:1]:
                raise InputError(f"{long.place(row, self.keys[group])}: the row has no level. Fill the cell.")
            for level in np.setdiff1d(range(size), own)[: not self.may_lack_levels]:
                raise InputError(
                    f"{long.title}: no row has the level {quote(self.model.groups[group][level])} of {group}. Add its "
                    "rows; if it was never observed, one with an empty cell will do."
                )
            is_filled, places = is_filled & (own >= 0), places * size + own
        filled = np.flatnonzero(is_filled)
        found = np.full((len(self.firsts), int(np.prod(sizes)), whole.shape[1]), np.nan)
        found[self.rows[filled[::-1]], places[filled[::-1]]] = whole[filled[::-1]]
        kept = found[self.rows[filled], places[filled], :3]
        for row in filled[~((kept == cells[filled]) | (np.isnan(kept) & np.isnan(cells[filled]))).all(axis=1)][:1]:
            others = [group for group in self.keys if group not in shape]
            raise InputError(
                f"{long.place(row, header)}: it differs by {' and '.join(others)} at this time, but the model has one "
                f"value. Give it once, or index it in the model, as {member(header, [*shape, *others])}."
            )
        return found


def with_members(model: Model, given: Mapping[str, Any], known: Collection[str]) -> dict[str, Any]:
    """A user's values by member. That for `rho` or `rho[age]` is one for all the levels, or has one for each."""
    whole, single = dict[str, Any](), {}
    for key, value in given.items():
        family, inner = family_of(str(key)).strip(), str(key).partition("[")[2].removesuffix("]")
        shape = model.shapes.get(family, ())
        if key in known or not shape:
            single[key] = value
        elif not inner or [part.strip() for part in inner.split(",")] == list(shape):
            value = value.split(",") if isinstance(value, str) and "," in value else value
            values = np.array(plain_values(family, shape, value, model.groups, f"The value of {quote(key)}"), object)
            whole |= zip(model.members[family].flat, np.broadcast_to(values, model.members[family].shape).flat)
        elif levels := _levels_in(inner, [model.groups[group] for group in shape]):
            single[member(family, levels)] = value
        else:
            raise InputError(f"{quote(key)}: {unknown_level(inner, ' and '.join(shape), model.groups[shape[0]])}")
    return whole | single
