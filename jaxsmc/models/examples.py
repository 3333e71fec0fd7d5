"""The built-in examples: a model file's text, with real data or the recipe to simulate some."""

from dataclasses import dataclass, field

_EYAM = '''\
# The plague at Eyam in 1666 (Raggett 1982). Time is in months from 18 June.
reactions = """
infection: S + I -> 2 I; beta*S*I
removal:   I -> ; gamma*I
"""

[priors]
beta = "LogNormal(-4, 2)"
gamma = "LogNormal(1, 2)"

[initial]
S = 254
I = 7

[derived]
R0 = "beta*261/gamma"
'''
_EYAM_DATA = "time,S,I\n0,254,7\n0.5,235,14\n1,201,22\n1.5,153,29\n2,121,20\n2.5,110,8\n3,97,8\n4,83,0\n"

_LOTKA_VOLTERRA = '''\
# Predator and prey, with Neal's prior. The data are simulated at alpha = (1, 0.005, 0.6).
reactions = """
birth:     prey -> 2 prey; alpha1*prey
predation: prey + predator -> 2 predator; alpha2*prey*predator
death:     predator -> ; alpha3*predator
"""

[priors]
beta1 = "LogUniform(exp(-4), exp(2))"
beta2 = "LogUniform(exp(-8), exp(-3))"
alpha3 = "Uniform(0, 2)"

[derived]
alpha1 = "beta1*alpha3"
alpha2 = "beta2*alpha3"

[initial]
prey = 71
'''

_GENE = """\
-> m{gene}; alpha1/(1 + p{repressor}^omega) + alpha2
m{gene} -> ; alpha4*m{gene}
m{gene} -> m{gene} + p{gene}; alpha3*m{gene}
p{gene} -> ; alpha3*p{gene}
"""
_REPRESSILATOR = f'''\
# Three genes that repress each other in a ring, with Neal's prior. The proteins are hidden.
# The data are simulated at alpha = (1000, 1, 5, 1) and omega = 2.
reactions = """
{"".join(_GENE.format(gene=gene, repressor=repressor) for gene, repressor in ((1, 3), (2, 1), (3, 2)))}"""

[priors]
alpha1 = "Uniform(500, 2500)"
alpha2 = "Uniform(0, 10)"
alpha3 = "Uniform(0, 10)"
alpha4 = "Uniform(0.5, 2)"
omega = "Uniform(0, 10)"

[initial]
m1 = 0
m2 = 0
m3 = 0
p1 = 2
p2 = 1
p3 = 3
'''


@dataclass(frozen=True)
class Example:
    model: str
    data: str | None = None
    truth: dict[str, float] = field(default_factory=dict)
    last_time: int = 0
    columns: tuple[str, ...] = ()
    must_survive: tuple[str, ...] = ()


_PREDATION = {"beta1": 1 / 0.6, "beta2": 0.005 / 0.6, "alpha3": 0.6, "predator": 79}
_BOTH = ("prey", "predator")
EXAMPLES = {
    "eyam": Example(_EYAM, _EYAM_DATA),
    "lotka-volterra": Example(_LOTKA_VOLTERRA + "predator = 79\n", None, _PREDATION, 40, _BOTH, _BOTH),
    "lotka-volterra-prey": Example(
        _LOTKA_VOLTERRA + 'predator = "DiscreteUniform(10, 300)"\n', None, _PREDATION, 40, ("prey",), _BOTH
    ),
    "repressilator": Example(
        _REPRESSILATOR,
        None,
        {"alpha1": 1000, "alpha2": 1, "alpha3": 5, "alpha4": 1, "omega": 2},
        50,
        ("m1", "m2", "m3"),
    ),
}
