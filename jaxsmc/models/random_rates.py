"""Values that are drawn in each fixed step: the entries of [random], and the distributions in [update]."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from jaxsmc.errors import InputError, suggest
from jaxsmc.kernels.network import Kind
from jaxsmc.models.continuous import from_plain_draws
from jaxsmc.models.definitions import dependency_order
from jaxsmc.models.distributions import COUNT_FAMILIES, PRIOR_FAMILIES, Written, check_arguments, read_call
from jaxsmc.models.events import keyed, rewritten
from jaxsmc.models.expressions import (
    STEP_LENGTH,
    Call,
    Expression,
    Name,
    Number,
    bind_arguments,
    called_name,
    check_functions,
    names_in,
    parse,
)

_PROCESSES = {"GammaNoise": "sigma", "RandomWalk": "sd", "WhiteNoise": "sigma"}
_FAMILIES = *PRIOR_FAMILIES, *COUNT_FAMILIES
_UNIT, _LEAST_SHAPE = Number(1.0), Number(1e-12)

Reader = Callable[[Expression, str], Expression]  # writes out the derived names, given the place


@dataclass(frozen=True)
class RandomRate:
    name: str
    kind: Kind
    scale: Expression  # the sd of its plain noise, added up over a unit of time
    where: str
    value: Expression | Written | None = None  # if it is not the plain draw, which has its name here
    law: Written | None = None  # as written

    @property
    def trees(self) -> list[Expression]:
        return [self.scale, *(tree for _, tree in (keyed(self.value) if self.value else ()))]

    def rewritten(self, change: Callable[[Expression], Expression]) -> "RandomRate":
        value, law = (part and rewritten(part, change) for part in (self.value, self.law))
        return replace(self, scale=change(self.scale), value=value, law=law if isinstance(law, Written) else None)

    @property
    def is_hidden(self) -> bool:
        return " " in self.name.partition("[")[0]


def read_random(name: str, text: object, read: Reader) -> list[RandomRate]:
    """With any hidden draws that it needs."""
    where = f"[random] {name}"
    call = read(parse(text, where), where) if isinstance(text, str) else None
    family = called_name(call) if call else None
    if family not in (*_PROCESSES, *_FAMILIES) or not isinstance(call, Call):
        raise InputError(
            f'{where}: write "GammaNoise(sigma)", "RandomWalk(sd)", "WhiteNoise(sigma)", or a distribution such as '
            f'"Normal(0, sd)".{suggest(family or "", [*_PROCESSES, *_FAMILIES])}'
        )
    if family not in _PROCESSES:
        if name in call.names:
            raise InputError(f"{where}: a draw cannot read its own last value. Make it a real species, under [update].")
        return drawn_as_written(name, call, where)
    (scale,) = bind_arguments(call, [_PROCESSES[family]], 1, where).values()
    if family != "WhiteNoise":
        return [RandomRate(name, "walk" if family == "RandomWalk" else "gamma", check_functions(scale, where), where)]
    law = Written(
        "Normal", (("scale", Call("/", (check_functions(scale, where), Call("sqrt", (Name(STEP_LENGTH),))))),)
    )
    return [RandomRate(name, "normal", _UNIT, where, from_plain_draws(law, name)[0])]


def drawn_as_written(name: str, call: Expression, where: str) -> list[RandomRate]:
    law = read_call(call, _FAMILIES, where)
    if not call.names:
        check_arguments(law, {}, where)
    if law.family in COUNT_FAMILIES:
        return [RandomRate(name, "count", _UNIT, where, law, law)]
    value, shapes = from_plain_draws(law, name)
    found = []
    for own, shape in shapes.items():
        scale = shape and Call("sqrt", (Call("/", (Name(STEP_LENGTH), Call("max", (shape, _LEAST_SHAPE)))),))
        found.append(
            RandomRate(own, "gamma" if shape else "normal", scale or _UNIT, where, value if own == name else None, law)
        )
    return found


def in_rounds(random: Sequence[RandomRate]) -> list[list[int]]:
    """Their positions, so that each comes after the draws that it reads."""
    fresh = {rate.name for rate in random if rate.kind != "walk"}
    needs = {
        rate.name: [name for name in names_in(*rate.trees) if name in fresh and name != rate.name] for rate in random
    }
    depths: dict[str, int] = {}
    for name in dependency_order(needs, "random"):
        depths[name] = 1 + max((depths[other] for other in needs[name]), default=-1)
    return [
        [position for position, rate in enumerate(random) if depths[rate.name] == depth]
        for depth in sorted(set(depths.values()))
    ]


def drawn_for(name: str) -> str:
    """The entry that a hidden draw belongs to. Any other name is its own."""
    return name.removeprefix("gamma of ").removeprefix("draw for ")
