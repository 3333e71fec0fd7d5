"""SBML, translated into the entries of a model file. What has no exact translation is refused by name."""

import functools
import math
import re
from collections import Counter
from collections.abc import Mapping
from typing import Any

import libsbml

from jaxsmc import limits
from jaxsmc.errors import InputError, quote, warn_caller
from jaxsmc.models.expressions import DEFAULTS
from jaxsmc.models.kinetic_laws import is_in_moles, refuse_if_it_turns, refuse_net_rates, split_net_rate
from jaxsmc.models.model import Model
from jaxsmc.models.sbml_events import Events, refuse, title

_OPERATORS = {
    libsbml.AST_PLUS: ("+", "0"),
    libsbml.AST_TIMES: ("*", "1"),
    libsbml.AST_MINUS: ("-", ""),
    libsbml.AST_DIVIDE: ("/", ""),
    libsbml.AST_POWER: ("^", ""),
    libsbml.AST_FUNCTION_POWER: ("^", ""),
    libsbml.AST_RELATIONAL_LT: ("<", ""),
    libsbml.AST_RELATIONAL_LEQ: ("<=", ""),
    libsbml.AST_RELATIONAL_GT: (">", ""),
    libsbml.AST_RELATIONAL_GEQ: (">=", ""),
    libsbml.AST_RELATIONAL_EQ: ("==", ""),
    libsbml.AST_LOGICAL_AND: ("and", "1"),
    libsbml.AST_LOGICAL_OR: ("or", "0"),
}
_FUNCTIONS = {
    libsbml.AST_FUNCTION_EXP: "exp",
    libsbml.AST_FUNCTION_LN: "log",
    libsbml.AST_FUNCTION_ABS: "abs",
    libsbml.AST_FUNCTION_FLOOR: "floor",
    libsbml.AST_FUNCTION_CEILING: "ceil",
    libsbml.AST_FUNCTION_SIN: "sin",
    libsbml.AST_FUNCTION_COS: "cos",
    libsbml.AST_FUNCTION_MIN: "min",
    libsbml.AST_FUNCTION_MAX: "max",
}
_AVOGADRO = 6.02214076e23
_CONSTANTS = {
    libsbml.AST_CONSTANT_TRUE: 1.0,
    libsbml.AST_CONSTANT_FALSE: 0.0,
    libsbml.AST_CONSTANT_E: math.e,
    libsbml.AST_CONSTANT_PI: math.pi,
    libsbml.AST_NAME_AVOGADRO: 6.02214179e23,
}
_HARMLESS_PACKAGES = ("layout", "render", "groups")
_PACKAGE = re.compile(r"http://www\.sbml\.org/sbml/level3/version[0-9]+/(\w+)/version[0-9]+")


def read_sbml(text: str, is_real: bool = False) -> dict[str, Any]:
    """The keyword arguments of the `Model` that an SBML document describes. Real amounts keep the file's units."""
    _check_xml(text)
    body = text.lstrip()
    body = body.partition("?>")[2] if body.startswith("<?xml") else body
    document = libsbml.readSBMLFromString('<?xml version="1.0" encoding="UTF-8"?>' + body)
    model = document.getModel()
    for index in range(document.getNumErrors()):
        error = document.getError(index)
        # Missing attributes are common and harmless; broken mathematics is not.
        if (
            model is None
            or error.isFatal()
            or (error.isError() and error.getCategory() == libsbml.LIBSBML_CAT_MATHML_CONSISTENCY)
        ):
            raise InputError(f"not valid SBML, line {error.getLine()}: {error.getShortMessage()}.")
    if model is None:
        raise InputError("the SBML file holds no model.")
    _refuse_unsupported(model, is_real)
    entries = _Translator(model, is_real=is_real).entries()
    if is_real:
        return entries | {"real": True}
    if (scale := _molecules_per_unit(model)) and is_in_moles(entries, scale):
        entries = _Translator(model, scale).entries()
        warn_caller([f"The SBML amounts are in moles, so each was multiplied by {scale:.6g} to count molecules."])
    refuse_net_rates(Model(**entries))
    return entries


def _molecules_per_unit(model: Any) -> float | None:
    """None if amounts are counted in items, or not all in one multiple of the mole."""
    default = model.getSubstanceUnits() if model.getLevel() > 2 else "substance"
    names = {species.getSubstanceUnits() or default for species in model.getListOfSpecies()}
    scales = set()
    for name in names | ({model.getExtentUnits()} - {""}):
        definition = model.getUnitDefinition(name)
        if definition is None:
            scales.add(_AVOGADRO if name in ("mole", "substance", "") else None)
        else:
            unit = definition.getUnit(0) if definition.getNumUnits() == 1 else None
            scales.add(_AVOGADRO * unit.getMultiplier() * 10.0 ** unit.getScale() if unit and unit.isMole() else None)
    return scales.pop() if len(scales) == 1 else None


def _check_xml(text: str) -> None:
    """libSBML recurses on nesting and expands entities, so bound both before it sees the text.

    It also passes over packages that it does not know, so those that the file requires are refused here.
    """
    from xml.parsers import expat

    parser, depth = expat.ParserCreate(), 0

    def enter(_: str, attributes: dict[str, str]) -> None:
        nonlocal depth
        for prefix in (key.removesuffix(":required") for key in attributes if key.endswith(":required") and not depth):
            known = _PACKAGE.fullmatch(attributes.get(f"xmlns:{prefix}", ""))
            if attributes[f"{prefix}:required"].strip() in ("true", "1") and not (
                known and known[1] in _HARMLESS_PACKAGES
            ):
                refuse(f"package {quote(known[1] if known else prefix)}", "Flatten the model to core SBML.")
        depth += 1
        if depth > 2 * limits.MAX_EXPRESSION_DEPTH:
            raise InputError(f"the XML is nested more than {2 * limits.MAX_EXPRESSION_DEPTH} deep, which is the limit.")

    def leave(*_: object) -> None:
        nonlocal depth
        depth -= 1

    def entity(*_: object) -> None:
        raise InputError("the XML declares entities, which SBML does not use. Remove the DOCTYPE.")

    parser.StartElementHandler, parser.EndElementHandler, parser.EntityDeclHandler = enter, leave, entity
    try:
        parser.Parse(text.lstrip(), True)
    except expat.ExpatError as error:
        raise InputError(f"not valid XML: {error}.") from None


def _refuse_unsupported(model: Any, is_real: bool) -> None:
    for event in model.getListOfEvents():
        if event.isSetDelay() or event.isSetPriority():
            refuse(f"{'delay' if event.isSetDelay() else 'priority'} of {title(event)}", "Remove it.")
        if not (event.isSetTrigger() and event.getTrigger().isSetMath()):
            refuse(f"{title(event)}, which has no trigger,", "Give it one, or remove it.")
    for rule in model.getListOfRules():
        if rule.isAlgebraic():
            refuse("algebraic rule", "Write it as reactions or as an assignment rule.")
        if rule.isRate() and not is_real:
            refuse(f"rate rule for {quote(rule.getVariable())}", "Write it as reactions, or load it with real = true.")
        if rule.isRate() and model.getSpecies(rule.getVariable()) is model.getParameter(rule.getVariable()) is None:
            refuse(f"rate rule for {quote(rule.getVariable())}", "Give one only to a species or a parameter.")
    if model.getNumConstraints():
        refuse("constraint", "Remove the constraints.")
    for reaction in model.getListOfReactions():
        if reaction.isSetFast() and reaction.getFast():
            refuse(f"fast reaction {quote(reaction.getId())}", "Give it a finite rate.")
    if model.isSetConversionFactor() or any(species.isSetConversionFactor() for species in model.getListOfSpecies()):
        refuse("conversion factor", "Fold it into the stoichiometry.")


class _Translator:
    def __init__(self, model: Any, scale: float | None = None, is_real: bool = False) -> None:
        """`scale` is the number of molecules in the file's unit of amount, if that is not one."""
        self.model, self.scale, self.is_real = model, scale, is_real
        self.rules = {rule.getVariable(): rule.getMath() for rule in model.getListOfRules() if rule.isAssignment()}
        self.slopes = {rule.getVariable(): rule.getMath() for rule in model.getListOfRules() if rule.isRate()}
        self.assigned = {rule.getSymbol(): rule.getMath() for rule in model.getListOfInitialAssignments()}
        self.species = {species.getId(): species for species in model.getListOfSpecies()}
        self.changing = {
            name
            for name, species in self.species.items()
            if not (species.getBoundaryCondition() or species.getConstant() or name in self.rules)
        }
        self.reacting = {
            name for reaction in model.getListOfReactions() for side in self.sides(reaction) for name in side
        }
        targets = [
            change.getVariable() for event in model.getListOfEvents() for change in event.getListOfEventAssignments()
        ]
        self.reacting |= {*targets, *self.slopes} & set(self.species)
        self.references = {
            reference.getId(): reference
            for reaction in model.getListOfReactions()
            for reference in (*reaction.getListOfReactants(), *reaction.getListOfProducts())
            if reference.isSetId()
        }
        laws = [reaction.getKineticLaw() for reaction in model.getListOfReactions() if reaction.isSetKineticLaw()]
        self.local_ids = Counter(parameter.getId() for law in laws for parameter in law.getListOfParameters())
        lists = model.getListOfParameters(), model.getListOfSpecies(), model.getListOfCompartments()
        self.global_ids = {
            "time",
            *DEFAULTS,
            *self.references,
            *(element.getId() for some in lists for element in some),
        }
        self.global_ids |= {f"{name}_initial" for name in self.species}
        self.switched: dict[str, str] = {}  # parameters that timed events change, as formulas of time
        self.in_initial = False  # while writing a species' initial count, which may name the other species
        self.constants: dict[str, Any] = {}
        self.derived: dict[str, str] = {}
        self.shared: dict[str, Any] = {}  # initial counts that a parameter's initial assignment reads
        self.nodes = 0

    def entries(self) -> dict[str, Any]:
        model = self.model
        events = Events(self).lines()
        for compartment in model.getListOfCompartments():
            self.define(compartment.getId(), compartment.getSize() if compartment.isSetSize() else 1.0)
        for parameter in model.getListOfParameters():
            self.define(parameter.getId(), parameter.getValue() if parameter.isSetValue() else None)
        lines = [self.reaction(reaction) for reaction in model.getListOfReactions()]
        initial: dict[str, Any] = {}
        for name, slope in self.slopes.items():
            rate = self.text(slope, {}, f"the rate rule for {quote(name)}", False, 0)
            lines.append(f"-> {name}; {self.as_count(name, rate) if name in self.species else rate}")
            if name in self.constants or name in self.derived:
                initial[name] = (self.constants if name in self.constants else self.derived).pop(name)
        for name in self.species:
            self.in_initial = name in self.reacting
            amount = self.count(name)
            if name in self.reacting:
                if amount is not None:
                    initial[name] = amount
            elif isinstance(amount, str):
                self.derived[name] = amount
            elif amount is not None:
                self.constants[name] = amount
        initial |= {name: f"{name}_initial" for name in initial if f"{name}_initial" in self.shared}
        self.constants |= self.shared
        report = [name for name in (*self.species, *self.rules) if name in self.constants or name in self.derived]
        return {
            "start": 0,
            "reactions": "\n".join(lines),
            "constants": self.constants,
            "derived": self.derived,
            "initial": initial,
            "report": report,
            "events": events,
        }

    def as_count(self, species: str, value: str) -> str:
        value += "" if self.is_amount(species) else f" * {self.species[species].getCompartment()}"
        return value if self.scale is None else f"round({value} * {self.scale!r})"

    def define(self, name: str, value: float | None) -> None:
        if name in self.rules or name in self.assigned:
            self.derived[name] = self.formula(name)
        elif value is not None:
            self.constants[name] = value

    def formula(self, name: str, at_start: bool = False, depth: int = 0) -> str:
        if name in self.rules:
            return self.text(self.rules[name], {}, f"the rule for {quote(name)}", at_start, depth)
        return self.text(self.assigned[name], {}, f"the initial assignment to {quote(name)}", True, depth)

    def amount(self, name: str, at_start: bool = False, depth: int = 0) -> str | float | None:
        """A species' starting amount, or its rule."""
        species = self.species[name]
        # Only a rule follows the compartment's size. Any other amount is set once.
        size = species.getCompartment()
        size = self.symbol(size, quote(name), at_start or name not in self.rules, depth + 1)
        if name in self.rules or name in self.assigned:
            formula = self.formula(name, at_start, depth)
            return formula if self.is_amount(name) else f"{formula} * {size}"
        if species.isSetInitialConcentration():
            return f"{species.getInitialConcentration()!r} * {size}"
        return species.getInitialAmount() if species.isSetInitialAmount() else None

    def count(self, name: str, at_start: bool = False, depth: int = 0) -> str | float | None:
        amount = self.amount(name, at_start, depth)
        if amount is None or self.scale is None:
            return amount
        return f"{'round' * (name in self.reacting)}(({amount}) * {self.scale!r})"

    def initial_count(self, name: str, depth: int) -> str | float | None:
        """By name where possible, so that setting one initial count carries on to those worked out from it."""
        count = self.count(name, True, depth)
        if name in self.rules or (name not in self.reacting and name in self.assigned):
            return count
        if self.in_initial or name not in self.reacting:
            return name
        if isinstance(count, float) and self.model.getElementBySId(f"{name}_initial") is None:
            self.shared[f"{name}_initial"] = count
            return f"{name}_initial"
        return count

    def is_amount(self, name: str) -> bool:
        species = self.species[name]
        compartment = self.model.getCompartment(species.getCompartment())
        return (
            species.getHasOnlySubstanceUnits() or compartment is None or compartment.getSpatialDimensionsAsDouble() == 0
        )

    def symbol(self, name: str, where: str, at_start: bool, depth: int) -> str:
        if name in self.species:
            amount = self.initial_count(name, depth + 1) if at_start else name
            if amount is None:
                raise InputError(f"{where} needs the initial amount of {quote(name)}, which the file does not give.")
            amount = amount if self.scale is None else f"({amount}) / {self.scale!r}"
            size = self.symbol(self.species[name].getCompartment(), where, at_start, depth + 1)
            return f"({amount})" if self.is_amount(name) else f"(({amount}) / {size})"
        if at_start and name in self.rules:
            return self.formula(name, True, depth + 1)
        if self.model.getReaction(name) is not None:
            refuse(f"use of reaction {quote(name)} as a value in {where}", "Write out its rate law.")
        if name in self.references:
            number = self.references[name].getStoichiometry()
            return f"({1.0 if math.isnan(number) else number!r})"
        return name if at_start else self.switched.get(name, name)

    def sides(self, reaction: Any) -> list[dict[str, int]]:
        sides = []
        for references in (reaction.getListOfReactants(), reaction.getListOfProducts()):
            side: dict[str, int] = {}
            for reference in references:
                name, number = reference.getSpecies(), reference.getStoichiometry()
                number = 1.0 if math.isnan(number) else number / max(1, reference.getDenominator())
                varies = reference.isSetStoichiometryMath() or reference.getId() in {**self.rules, **self.assigned}
                if varies or number % 1 or number < 0:
                    refuse(
                        f"stoichiometry of {quote(name)} in reaction {quote(reaction.getId())}",
                        "Make it a fixed whole number.",
                    )
                if name not in self.species:
                    raise InputError(f"reaction {quote(reaction.getId())} uses the undeclared species {quote(name)}.")
                if name in self.changing and number:
                    side[name] = side.get(name, 0) + int(number)
            sides.append(side)
        return sides

    def reaction(self, reaction: Any) -> str:
        label, law = reaction.getId(), reaction.getKineticLaw()
        if law is None or not law.isSetMath():
            raise InputError(f"reaction {quote(label)} has no rate law. Add a kineticLaw.")
        local = {}
        for parameter in law.getListOfParameters():
            name = parameter.getId()
            local[name] = self.own_name(name, label)
            if parameter.isSetValue():
                self.constants[local[name]] = parameter.getValue()
        sides = self.sides(reaction)
        if not any(sides):
            return f"# {label} changes only fixed species"
        left, right = (" + ".join(f"{count} {name}" for name, count in side.items()) for side in sides)
        rate = self.text(law.getMath(), local, f"reaction {quote(label)}", False, 0)
        rate = rate if self.scale is None else f"{rate} * {self.scale!r}"
        # Level 2 calls every reaction reversible that does not say otherwise, X -> 2 X with a logistic law too.
        grows = any(name in sides[1] and sides[1][name] != count for name, count in sides[0].items())
        reversible = reaction.getReversible() and (reaction.isSetReversible() if reaction.getLevel() > 2 else not grows)
        reversible = reversible and not self.is_real  # a flow may be negative
        if reversible and (both := split_net_rate(rate, *sides)):
            backward = f"{label}_backward"
            while self.model.getElementBySId(backward):
                backward += "_"
            warn_caller([f"The reversible reaction {quote(label)} was split in two: {label} and {backward}."])
            return f"{label}: {left} -> {right}; {both[0]}\n{backward}: {right} -> {left}; {both[1]}"
        if reversible:
            refuse_if_it_turns(rate, set(sides[1]) - set(sides[0]), self.constants, f"reaction {quote(label)}")
        return f"{label}: {left} -> {right}; {rate}"

    def own_name(self, local_id: str, label: str) -> str:
        """For a local parameter: one that stands for nothing else in the model."""
        name = local_id
        if self.local_ids[name] > 1 or name in self.global_ids:
            name = f"{label}_{local_id}"
            while name in self.local_ids or name in self.global_ids or self.model.getElementBySId(name):
                name += "_"
        self.global_ids.add(name)
        return name

    def text(self, node: Any, bound: Mapping[str, str], where: str, at_start: bool, depth: int) -> str:
        """MathML as the text of an expression, with function definitions written out."""
        self.nodes += 1
        if node is None:
            raise InputError(f"{where} has no mathematics.")
        if depth > limits.MAX_EXPRESSION_DEPTH or self.nodes > 50 * limits.MAX_EXPRESSION_TERMS:
            raise InputError(f"{where} is too large, or is defined in terms of itself.")
        kind = node.getType()
        if kind in _CONSTANTS or node.isNumber():
            return f"({_CONSTANTS.get(kind, node.getValue())!r})"
        if kind == libsbml.AST_NAME:
            return bound.get(node.getName()) or self.symbol(node.getName(), where, at_start, depth)
        if kind == libsbml.AST_NAME_TIME:
            if "time" in self.species or self.model.getParameter("time") or self.model.getCompartment("time"):
                refuse(f"time in {where}, beside something else called 'time',", "Rename the other.")
            return "(0.0)" if at_start else "time"
        if kind == libsbml.AST_FUNCTION_DELAY:
            refuse(f"delay in {where}", "Model the delay with a chain of intermediate species.")
        parts = [
            self.text(node.getChild(index), bound, where, at_start, depth + 1) for index in range(node.getNumChildren())
        ]
        if sum(map(len, parts)) > limits.MAX_MODEL_BYTES:
            raise InputError(f"{where} is too large once its functions are written out.")
        if kind in _OPERATORS:
            sign, empty = _OPERATORS[kind]
            return f"(-{parts[0]})" if sign == "-" and len(parts) == 1 else f"({f' {sign} '.join(parts) or empty})"
        if kind in _FUNCTIONS:
            return f"{_FUNCTIONS[kind]}({', '.join(parts)})"
        if kind == libsbml.AST_FUNCTION_PIECEWISE and parts:
            pieces = list(zip(parts[:-1:2], parts[1::2]))
            otherwise = parts[-1] if len(parts) % 2 else "(0/0)"
            return functools.reduce(
                lambda rest, piece: f"where({piece[1]}, {piece[0]}, {rest})", pieces[::-1], otherwise
            )
        if kind in (libsbml.AST_LOGICAL_NOT, libsbml.AST_RELATIONAL_NEQ):
            return f"(({' == '.join(parts)}) == 0)"
        if kind == libsbml.AST_FUNCTION_LOG and parts:
            return f"(log({parts[-1]}) / log({parts[0] if len(parts) > 1 else 10}))"
        if kind == libsbml.AST_FUNCTION_ROOT and parts:
            return f"({parts[-1]} ^ (1 / {parts[0] if len(parts) > 1 else 2}))"
        definition = self.model.getFunctionDefinition(node.getName()) if kind == libsbml.AST_FUNCTION else None
        if definition is None or definition.getNumArguments() != len(parts):
            refuse(
                f"function {quote(node.getName())} in {where}",
                "Write it with + - * / ^, exp, log, sin, cos, min, max and piecewise.",
            )
        arguments = {definition.getArgument(index).getName(): part for index, part in enumerate(parts)}
        return self.text(definition.getBody(), arguments, where, at_start, depth + 1)
