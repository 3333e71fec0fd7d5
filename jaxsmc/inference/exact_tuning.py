"""Steering the exact method: the likelihood's effort, the rounds' sizes, and the proposal for the next round.

Several sources say where to look: a smooth likelihood's posterior, the pilot run, the prior. After each round a
mixture refitted to the draws takes the lead, as in `importance`.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from jaxsmc.errors import FitError
from jaxsmc.inference import exact
from jaxsmc.inference.audit import underrated
from jaxsmc.inference.exact import DEFENSIVE_SHARE, ExactState, Target
from jaxsmc.inference.importance import Draws
from jaxsmc.inference.route import LONGEST_ROUND, WORTH_KEEPING, Forecast, forecast
from jaxsmc.inference.survey import ResponseSurface, likelier
from jaxsmc.likelihoods.interface import AROUND, PROPOSAL_EFFICIENCY, TYPICAL, Effort, Typical
from jaxsmc.runtime.random_streams import Streams
from jaxsmc.weights import normalise, resample

_QUICK_ROUND = 2.0  # modelled seconds
_ASTRAY_SHARE = 0.02  # of the draws, for the sources, once a survey has found the posterior far from them
_MOST_RETUNINGS, _MOST_RESTARTS = 3, 6
_SETTLED_GROWTH = 1.25  # the draws must grow by this factor before the proposal is chosen again
_TELLING_ESS = 30  # with less, the weights say little of where the posterior lies
_PRIOR_ESS = 10  # that the pilots' forecast counts for
_DEGENERATE = 0.015  # of the efficiency that the pilots forecast, which for a pool's cheap draws is low by design


@dataclass(frozen=True)
class ExactMethod:
    target: Target
    streams: Streams
    ess: int
    budget: float  # in modelled seconds
    spare: float = 0.0  # modelled seconds in which a likelihood with no noise may go beyond the ESS

    def states(self, state: ExactState) -> Iterator[ExactState]:
        """After each pilot and each round, until the ESS is reached."""
        while not (state.settled and self.forecast(state).is_finished):
            state = self.after_round(state, state.settled) if state.settled else self.tuned(state)
            yield state

    def forecast(self, state: ExactState) -> Forecast:
        return forecast(self.target, state, self.ess, self.spare)

    def tuned(self, state: ExactState) -> ExactState:
        prior, streams, proposal = self.target.prior, self.streams.child("pilot", state.pilots), state.proposal
        survey = ResponseSurface(prior, proposal if state.adapted else state.sources[0], streams.child("survey"))
        if state.draws.ess > TYPICAL:
            points = state.draws.points[resample(normalise(state.draws.log_weights), TYPICAL, streams.uniform())]
        else:
            points = likelier(proposal, streams, TYPICAL)
        log_ratios = prior.log_density_free(points) - proposal.log_density(points)
        typical = Typical(prior.scale.from_free(points), log_ratios, survey.sample(AROUND), survey)
        effort = self.target.likelihood.tune(
            state.effort, streams, typical, self.budget * PROPOSAL_EFFICIENCY / self.ess
        )
        state = replace(_without_draws(state) if effort.supersedes and state.draws.sizes else state, effort=effort)
        if found := survey.source():
            share = _ASTRAY_SHARE if survey.is_astray else DEFENSIVE_SHARE
            state = replace(state, sources=[found, state.proposal], shares=[1, share], adapted=None)
        around = likelier(state.proposal, streams, AROUND)
        within = np.stack([around.min(axis=0), around.max(axis=0)])
        state = replace(state, tuned_within=within, tuned_at=len(state.draws), is_stale=False)
        return replace(state, pilots=state.pilots + 1, efficiency=None)

    @property
    def _least_round(self) -> int:
        return 100 + 20 * len(self.target.prior.priors)

    def _round_size(self, state: ExactState, effort: Effort) -> int:
        """Cheap rounds double the draws. Costly ones add less, as one heavy weight can make the rest seem long."""
        growth = np.clip(_QUICK_ROUND / effort.cost, len(state.draws) / 3, len(state.draws))
        left = max(1.03 * self.forecast(state).draws, self.ess / 20)
        wanted = min(max(growth, self._least_round, self.ess / 4), left)
        seconds = np.clip(self.budget - state.spent, LONGEST_ROUND / 3, LONGEST_ROUND)
        blocks = math.ceil(min(wanted, max(16, seconds / effort.cost)) / effort.block)
        return effort.block * (blocks + (effort.block > 1 and blocks % 2))  # in pairs, for two cores

    def after_round(self, state: ExactState, effort: Effort) -> ExactState:
        streams = self.streams.child("round", 10_000 * state.restarts + len(state.draws.sizes))
        state, least = exact.step(self.target, state, streams, self._round_size(state, effort)), self._least_round
        draws = state.draws
        if not draws.ess:
            if len(draws) > 3 * self.ess:
                raise FitError(
                    f"None of {len(draws):,} parameter vectors gave the data any likelihood. Check the rows against "
                    "the reactions, or allow for noise in [observe]."
                )
            return state
        weights = normalise(draws.log_weights)
        if weights @ draws.columns["truncations"] > effort.most_truncation and state.restarts < _MOST_RESTARTS:
            return self._started_again(state, np.argsort(-weights * draws.columns["truncations"])[:TYPICAL])
        is_finished = self.forecast(state).is_finished
        if is_finished or (draws.ess >= WORTH_KEEPING and not state.audited):
            if len(missed := underrated(self.target, state, streams.child("audit"))):
                return self._with_missed_mass(state, effort, missed)
            state = replace(state, audited=len(draws))
        if draws.ess < _TELLING_ESS and len(draws) < 3 * least and (correction := state.correction):
            state = state.led_by(correction.moved)
        elif not is_finished and len(draws) >= max(least, _SETTLED_GROWTH * state.adapted_at):
            state = replace(state.led_by(draws.refit()), adapted_at=len(draws))
        if len(state.draws) >= 3 * least:  # one heavy weight among the first few says little
            efficiency = (draws.ess + _PRIOR_ESS) / (len(state.draws) + _PRIOR_ESS / effort.efficiency)
            state = replace(state, efficiency=efficiency)
        return self._reviewed(state, effort, weights @ draws.points)

    def _started_again(self, state: ExactState, worst: np.ndarray) -> ExactState:
        """A limit or a poor filter has cut into draws that matter. It is tuned for the worst, and all are dropped."""
        streams, scale, draws = self.streams.child("restart", state.restarts), self.target.prior.scale, state.draws
        around = scale.from_free(likelier(state.proposal, streams, AROUND))
        typical = Typical(scale.from_free(draws.points[worst]), -draws.log_mixture[worst], around)
        effort = self.target.likelihood.tune(state.effort, streams, typical, math.inf)
        return replace(_without_draws(state), effort=effort)

    def _with_missed_mass(self, state: ExactState, effort: Effort, missed: np.ndarray) -> ExactState:
        if state.restarts < _MOST_RESTARTS:
            return self._started_again(state, np.resize(missed, TYPICAL))
        unmet = [*effort.unmet, "a wider search found weight at parameter values where the simulations found none"]
        return replace(state, effort=replace(effort, unmet=list(dict.fromkeys(unmet))), audited=len(state.draws))

    def _reviewed(self, state: ExactState, effort: Effort, centre: np.ndarray) -> ExactState:
        """The likelihood was checked, and its proposal learnt, only where it was tuned.

        So it is tuned again if the draws lie elsewhere, or if their weights are far worse than the pilots said.
        """
        draws, expected, within = state.draws, effort.efficiency, state.tuned_within
        has_waited = len(state.draws) - state.tuned_at >= max(state.tuned_at, self.ess, 3 * _TELLING_ESS / expected)
        is_poor = has_waited and (state.efficiency or expected) <= expected / 3
        has_moved = draws.ess >= _TELLING_ESS and within is not None and np.any(np.clip(centre, *within) != centre)
        may_retune = effort.noise and state.retunings < _MOST_RETUNINGS
        if may_retune and (has_moved or (is_poor and state.spent < self.budget / 3)):
            return replace(state, is_stale=True, retunings=state.retunings + 1)
        if is_poor and len(state.draws) > 30 * max(self.ess, 300) and (state.efficiency or 1) < _DEGENERATE * expected:
            raise FitError(
                f"The exact method's weights stay degenerate: {len(draws):,} draws gave an ESS of {draws.ess:.0f}. The "
                "posterior may have separate modes or too many parameters for the data. Use method liu-west, or "
                "tighten the priors."
            )
        return state


def _without_draws(state: ExactState) -> ExactState:
    adapted, restarts = state.draws.refit() or state.adapted, state.restarts + 1
    return replace(
        state,
        adapted=adapted,
        restarts=restarts,
        draws=Draws(),
        efficiency=None,
        best_ess=0.0,
        tuned_at=0,
        adapted_at=0,
        audited=0,
    )
