"""Fits against exact answers. Name the parts to run: liu-west, exact, loglik, errors."""

import itertools

import numpy as np

import jaxsmc
from benchmarks.common import case, errors, row, run_parts

KNOWN = ("eyam", "lv_paper", "lv_perfect", "influenza", "abakaliki")
SEEDS = (0, 1, 2)
REPEATED = (*itertools.product(("eyam", "influenza"), ("exact", "liu-west")), ("consett", "exact"))


def against_exact(method: str) -> None:
    row("case", "method", "worst mean, in sds", "worst sd", "worst log evidence", "simulations", "seconds", "lane use")
    for name in KNOWN:
        model, data, exact = case(name)
        fits = [jaxsmc.fit(seed, model, data, 2000, method=method, likelihood="simulated") for seed in SEEDS]
        mean, sd, evidence = np.max([errors(fit.to_dict(), exact) for fit in fits], axis=0)
        effort = f"{np.mean([fit.simulations for fit in fits]):,.0f}", "/".join(f"{fit.seconds:.0f}" for fit in fits)
        methods, lanes = "/".join({fit.method for fit in fits}), f"{fits[0].to_dict()['lane_use']:.0%}"
        row(name, methods, f"{mean:.2f}", f"{sd:.0%}", f"{evidence:.2f}", *effort, lanes)
    if method == "liu-west":
        fits = [jaxsmc.fit(seed, *case("lv_paper_prey")[:2], 2000, method=method) for seed in SEEDS]
        truth = {"alpha1": 1, "alpha2": 0.005, "alpha3": 0.6}
        row(
            "lv_paper_prey, from the truth",
            method,
            f"{max(abs(fit.mean[name] - value) / fit.sd[name] for fit in fits for name, value in truth.items()):.2f}",
        )


def likelihoods() -> None:
    row("case", "estimate", "exact", "standard errors apart")
    for name in KNOWN:
        model, data, exact = case(name)
        found, truth = (
            jaxsmc.log_likelihood(0, model, data, exact["log_likelihood"]["at"], 4000, likelihood="simulated"),
            exact["log_likelihood"]["value"],
        )
        row(name, repr(found), truth, f"{abs(found - truth) / found.standard_error:.1f}")


def standard_errors() -> None:
    row("case", "method", "spread over 60 seeds / reported error: means", "log evidence")
    for name, method in REPEATED:
        model, data, _ = case(name)
        fits = [jaxsmc.fit(seed, model, data, 500, method=method, likelihood="simulated") for seed in range(60)]
        means = [
            np.std([fit.mean[key] for fit in fits], ddof=1) / np.mean([fit.mcse[key] for fit in fits])
            for key in model.parameters
        ]
        evidence = np.std([fit.log_evidence for fit in fits], ddof=1) / np.mean([fit.log_evidence_se for fit in fits])
        row(name, method, ", ".join(f"{ratio:.2f}" for ratio in means), f"{evidence:.2f}")


PARTS = {
    "liu-west": lambda: against_exact("liu-west"),
    "exact": lambda: against_exact("auto"),
    "loglik": likelihoods,
    "errors": standard_errors,
}

if __name__ == "__main__":
    run_parts(PARTS)
