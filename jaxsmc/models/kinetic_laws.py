"""Rate laws that were written for differential equations, and what a jump process needs in their place."""

import itertools
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from jaxsmc import limits
from jaxsmc.errors import InputError
from jaxsmc.models.evaluation import evaluate
from jaxsmc.models.expressions import Expression, as_text, factors, names_in, parse, product, terms
from jaxsmc.models.model import Model


def split_net_rate(law: str, reactants: Collection[str], products: Collection[str]) -> tuple[str, str] | None:
    """The forward and backward rates, if the law is plainly a common factor times the one less the other."""
    powers = factors(parse(law, "a rate law"))
    differences = [index for index, (factor, power) in enumerate(powers) if power == 1 and _is_difference(factor)]
    for index in differences:
        signed = sorted(terms(powers[index][0]), key=lambda term: -term[1])
        forward, backward = (product([*powers[:index], *factors(term), *powers[index + 1 :]]) for term, _ in signed)
        if _needs(forward, reactants) and _needs(backward, products):
            return as_text(forward), as_text(backward)
    return None


def _is_difference(tree: Expression) -> bool:
    return sorted(sign for _, sign in terms(tree)) == [-1, 1]


def _needs(rate: Expression, species: Collection[str]) -> bool:
    """Whether the rate is zero without any one of these species, and positive with them all."""
    present = dict.fromkeys(names_in(rate), 7.0)
    return evaluate(rate, present) > 0 and all(evaluate(rate, {**present, name: 0.0}) == 0 for name in species)


def refuse_net_rates(model: Model) -> None:
    """A law such as kf*A - kr*B is most negative when A is absent, where the propensity is set to zero unseen."""
    for reaction in model.reactions:
        if reaction.reactants and set(names_in(reaction.rate)) <= {*model.species, *model.constants}:
            others = np.array([1.0, 1e3])
            state = {name: 0.0 if name in dict(reaction.reactants) else others for name in model.species}
            if np.all(evaluate(reaction.rate, {**model.constants, **state}) < 0):
                refuse_net_rate(reaction.title)


def refuse_net_rate(title: str) -> None:
    raise InputError(
        f"the rate law of {title} goes negative, as a reversible reaction's net rate does. Split it into a forward and "
        "a backward reaction."
    )


def refuse_if_it_turns(law: str, products: Collection[str], known: Mapping[str, Any], title: str) -> None:
    """For a reversible reaction that could not be split: enough product would drive it backwards."""
    tree = parse(law, title)
    state = {name: known.get(name, 7.0) for name in names_in(tree)} | dict.fromkeys(products, 1e9)
    if (
        products
        and evaluate(tree, {name: value if isinstance(value, float) else 7.0 for name, value in state.items()}) < 0
    ):
        refuse_net_rate(title)


def is_in_moles(entries: Mapping[str, Any], scale: float) -> bool:
    """Whether the amounts make sense only as moles. Many files declare moles, or nothing, and count molecules."""
    model = Model(**{**entries, "initial": {}})
    known: dict[str, Any] = dict(model.constants)
    for _, (name, amount) in itertools.product(range(3), entries["initial"].items()):
        tree = parse(str(amount), name)
        if set(names_in(tree)) <= {*known, *model.derived}:
            known |= {
                key: evaluate(tree, known) for key, tree in model.derived.items() if set(names_in(tree)) <= set(known)
            }
            known |= {name: evaluate(tree, known)} if set(names_in(tree)) <= set(known) else {}
    amounts = [known[name] for name in entries["initial"] if name in known]
    rates = [
        evaluate(reaction.rate, known) for reaction in model.reactions if set(names_in(reaction.rate)) <= set(known)
    ]
    largest = max(amounts, default=0) or max(rates, default=0)
    return 0 < largest * scale <= limits.MAX_COUNT
