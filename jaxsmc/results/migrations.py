"""Bringing what was stored in formats 1 to 3 up to date as it loads. Some text in a model had another meaning then."""

import re
from collections.abc import Callable, Mapping
from typing import Any

from jaxsmc.models.expressions import BARE_DATE, DOUBTFUL_DATE, QUOTED, SHORT_DATE
from jaxsmc.models.group_tables import levels_of
from jaxsmc.models.model import SECTIONS, Model
from jaxsmc.models.stages import staged_species

_FIRST_WITH_DATES = 4
# What is kept as it is: a level, a comment, and an event's time, which was always read as a date.
_DATE = re.compile(
    rf"{QUOTED}|#.*|^[ \t]*(?:at|after)\b[^\n]*:|(?<![\w.])(?P<date>{BARE_DATE}|{DOUBTFUL_DATE})", re.MULTILINE
)
_POSITION = re.compile(rf"{QUOTED}|(?<=[\[,])\s*(?P<position>[0-9]+)(?=\s*(?:,[^\[\]()]*)?\])")


def migrated_table(table: dict[str, Any]) -> dict[str, Any]:
    """Formats 1 and 2 kept no reading, and took every zoned time in UTC."""
    offsets = [(0, 0)] * bool(table["origin"] and table.get("unit", "day") == "day")
    return {"reading": {"offsets": offsets, "written": {}}} | table


def migrated_posterior(content: dict[str, Any]) -> dict[str, Any]:
    fields = dict(content)
    if "steps" in fields:
        fields["history"] = {name: fields.pop(name) for name in ("steps", "trail")}
    if "reliable" not in fields:  # format 1 had the signs, but no verdict
        fields["reliable"] = not any(
            "ancestry collapsed" in text or "were trimmed" in text for text in fields["warnings"]
        )
    return fields


def migrated_search(search: dict[str, Any]) -> dict[str, Any]:
    """What a maximum's profiles start from."""
    if "modes" not in search:
        return search
    best = search["modes"][0]
    found = {name: best["peak"][name] for name in ("chart", "information")} | {"burn_in": search["burn_in"]}
    return found | {"evidence": best["evidence"] and best["evidence"][:2], "has_smooth": search["uses_moments"]}


def migrated_checkpoint(state: dict[str, Any], is_liu_west: bool) -> dict[str, Any]:
    """Liu-West's rows are kept, unless their weights were trimmed. The rest of a fit or a search is done again."""
    sweep = state.get("sweep")
    if not (is_liu_west and sweep and sweep["steps"]) or any(step.get("trimmed") for step in sweep["steps"]):
        return state
    steps = [
        {name: step[name] for name in step.keys() - {"blind_lead", "trimmed"}} | {"$kind": "Step"}
        for step in sweep["steps"]
    ]
    sweep = sweep | {"$kind": "Sweep", "cloud": sweep["cloud"] | {"$kind": "Cloud"}, "steps": steps}
    return state | {"run": {"$kind": "RunState", "sweep": sweep, "burn_in": state.get("burn_in", 0.0)}}


def migrated_model(described: dict[str, Any], version: int) -> dict[str, Any]:
    """The entries of a model that means what the stored one did."""
    if version >= _FIRST_WITH_DATES:
        return described
    groups = [levels_of(name, group) for name, group in described.get("groups", {}).items()]
    has_numbers = any(level.isdigit() and int(level) != n for levels in groups for n, level in enumerate(levels, 1))
    described = _with_texts(described, _as_arithmetic)
    return _with_texts(described, _as_positions) if has_numbers else described


def changed_meanings(model: Model, described: dict[str, Any], version: int) -> list[str]:
    """How a fit of this stored model differs from one that would be made now."""
    if version >= _FIRST_WITH_DATES:
        return []
    moves = [(reaction.reactants, reaction.products) for reaction in model.reactions]
    moves += [(action.reactants, action.products) for event in model.events for action in event.actions]
    keeps_a_stage = any(
        staged_species(made) not in ("", *(staged_species(name) for name, _ in taken)) and not made.endswith(" 1")
        for taken, products in moves
        for made, _ in products
    )
    reasons = {
        "a date in an expression was taken for arithmetic": _with_texts(described, _as_arithmetic) != described,
        "a head passed at most one stage in a step": model.step is not None and len(model.counted) > len(model.species),
        "a staged wait began again at each move between levels": keeps_a_stage,
        "an event could move a head through several levels at once": any(event.is_reordered for event in model.events),
    }
    return [reason for reason, holds in reasons.items() if holds]


def _with_texts(described: Mapping[str, Any], rewrite: Callable[[str], str]) -> dict[str, Any]:
    def rewritten(value: Any) -> Any:
        if isinstance(value, dict):
            return {rewrite(key) if "[" in key else key: rewritten(entry) for key, entry in value.items()}
        return (
            list(map(rewritten, value))
            if isinstance(value, list)
            else rewrite(value)
            if isinstance(value, str)
            else value
        )

    return {
        key: rewritten(entry) if key in ("reactions", "events", "step", *SECTIONS) else entry
        for key, entry in described.items()
    }


def _as_arithmetic(text: str) -> str:
    text = _DATE.sub(lambda found: re.sub("([-/])", r" \1 ", found[0]) if found["date"] else found[0], text)
    return SHORT_DATE.sub(lambda found: re.sub("([0-9]+)", r"(\1)", found[0]), text)


def _as_positions(text: str) -> str:
    return _POSITION.sub(lambda found: found[0] + " + 0" * bool(found["position"]), text)
