"""Carrying a fit on through new rows."""

import contextlib
from dataclasses import fields, replace

from jaxsmc.api import fitting
from jaxsmc.api.estimates import weighed_estimate
from jaxsmc.api.liu_west import by_liu_west
from jaxsmc.api.run import Run, RunState
from jaxsmc.inference.cloud import Cloud
from jaxsmc.inference.sampling import TELLING_ESS
from jaxsmc.inference.sweep import Step, Sweep
from jaxsmc.inference.updating import reweight
from jaxsmc.likelihoods.choice import SIMULATED
from jaxsmc.results.estimate import Estimate


def update(run: Run, earlier: Estimate, done: int) -> Estimate:
    """From a reliable estimate of the first `done` intervals. Without their hidden state, all are fitted again."""
    model, options, cloud = run.problem.model, run.options, Cloud(earlier.values, earlier.states, earlier.log_weights)
    is_liu_west = options.method == "liu-west"
    is_alike = (earlier.method == "liu-west") == is_liu_west and earlier.likelihood == SIMULATED
    is_refitted = model.snapshots or model.each or model.delays or model.renewals or model.is_stationary
    if (
        not is_alike
        or options.likelihood not in ("auto", SIMULATED)
        or is_refitted
        or (run.problem.system.wide and not is_liu_west)
    ):
        return fitting.fit(run, RunState())
    run = run.after(earlier.counts, earlier.seconds)
    if is_liu_west:
        names = {field.name for field in fields(Step)}
        steps = [Step(**{name: step[name] for name in step.keys() & names}) for step in earlier.steps]
        with contextlib.closing(run.progress):
            return by_liu_west(run, RunState(Sweep(cloud, earlier.log_evidence, steps, earlier.trail)), is_update=True)[
                0
            ]
    later = replace(run.problem, intervals=run.problem.intervals[done:])
    frugal = replace(options, exact_budget=min(options.exact_budget, earlier.exact_cost or options.exact_budget))
    kept = reweight(later, run.simulator, frugal, run.streams.child("update"), cloud, earlier.blocks)
    wants_more = options.ess > earlier.settings["ess"]
    if kept and kept.ess >= options.ess / (1 if wants_more else 2):
        return weighed_estimate(run, RunState(exact_cost=earlier.exact_cost), kept._replace(chains=earlier.chains))
    if not wants_more:
        run = replace(run, kept=kept if kept and kept.ess >= TELLING_ESS else None, ess_share=0.6)
    return fitting.fit(run, RunState())
