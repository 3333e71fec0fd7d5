"""The second stage of the route: moving from the smooth posterior to the true one.

Each window tunes the likelihood where the posterior seems to lie, and estimates it at some draws. A regression on
those moves and stretches the guess, within a trust region. The smooth likelihood is not tempered again, since it may
be of no use at all where the true posterior lies. Nothing but a proposal rests on any of this.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from jaxsmc.errors import FitError
from jaxsmc.inference.ascent import LOWEST
from jaxsmc.inference.chains import Chains, Hamiltonian
from jaxsmc.inference.corrected import Correction, Evidence
from jaxsmc.inference.frame import Landscape
from jaxsmc.inference.importance import Draws
from jaxsmc.inference.mixture import Blend, Mixture, fit_mixture
from jaxsmc.inference.sampling import POOR, TELLING_ESS, WORTH_KEEPING, ChainSampler, Sampler, no_likelihood
from jaxsmc.likelihoods.choice import MASTER_EQUATION, Choice
from jaxsmc.likelihoods.interface import AROUND, TYPICAL, Effort, Likelihood, Typical
from jaxsmc.plain import storable
from jaxsmc.problem.priors import JointPrior
from jaxsmc.runtime.progress import Progress
from jaxsmc.runtime.random_streams import Streams
from jaxsmc.weights import cholesky, flatten_weights, log_sum, normalise, pick

MOST_WINDOWS = 6
_SETTLED, TRUSTED = 1.5, 3.0  # in sds: a move that needs no further window; and the longest in one
_POOR_SCATTER = 1.5  # a variance of the log weights, beyond the estimates' noise
_USELESS_NOISE = 25.0  # a variance of the log estimates, whose bias would lead a regression astray
_LOW, _MISSED = 0.02, 0.1  # of the mean weight, for a draw to be searched again; of the whole, that may be found there


@storable
@dataclass(frozen=True)
class WarmUp:
    """What the windows have settled so far. A checkpoint holds it."""

    ladder: list[Mixture]  # ever better guesses at the posterior
    refined_at: list[np.ndarray]  # the vectors for which the smooth likelihood was made more precise
    effort: Effort = field(default_factory=lambda: Effort(0.0))
    correction: Correction | None = None  # of the smooth likelihood, by the last window
    windows: int = 0
    is_moving: bool = True
    has_collapsed: bool = False  # whether the estimates scatter so widely that no number of draws would do
    was_poor: bool = False  # whether draws have been dropped for a low ESS, which is done only once
    row_heights: np.ndarray = field(default_factory=lambda: np.empty(0))  # each row's typical log likelihood
    chains: Chains | None = None  # where they take the mixture's place as the proposal

    @property
    def is_finished(self) -> bool:
        return not self.is_moving or self.windows >= MOST_WINDOWS

    def agrees_within(self, sds: float) -> bool:
        """Whether the estimates follow the corrected smooth likelihood closely, and it moves the posterior no more."""
        correction = self.correction
        return bool(correction and correction.move < sds and correction.noise < 0.25 and correction.scatter < 3)

    @property
    def is_borne_out(self) -> bool:
        return not self.is_moving and self.agrees_within(TRUSTED)

    @property
    def proposal(self) -> Blend:
        return Blend.defended(self.ladder)


@dataclass(frozen=True)
class Warming:
    """Runs the windows of a `WarmUp`."""

    chosen: Choice
    streams: Streams
    progress: Progress
    seconds: float  # modelled, for the estimates of one window
    affordable: float  # for one estimate

    @property
    def prior(self) -> JointPrior:
        return self.chosen.problem.prior

    @property
    def _hamiltonian(self) -> Hamiltonian:
        assert self.chosen.gradient is not None
        return Hamiltonian(self.prior, self.chosen.gradient)

    def adapted(self, warm: WarmUp) -> WarmUp:
        """With any chains ready to sample."""
        if not warm.chains or warm.chains.step:
            return warm
        self.progress.begin("Adapting the chains", 100, "%")
        streams = self.streams.child("chains", warm.windows)
        chains = self._hamiltonian.adapted(warm.chains, streams, self.progress.reach)
        return replace(warm, chains=chains, ladder=[guess_in(self._hamiltonian.landscape(chains.frame), streams)])

    def sampler(self, warm: WarmUp, likelihood: Likelihood, effort: Effort, streams: Streams) -> Sampler:
        if not warm.chains:
            return Sampler(self.prior, likelihood, effort, warm.proposal, streams)
        # A draw is dear, so it is worth more particles: as many as make the cost of an effective draw least.
        own, factors = warm.chains.gradients * self._hamiltonian.gradient.cost, np.geomspace(1, 16, 30)
        effort = effort.scaled(factors[np.argmin(np.log(own + factors * effort.cost) + effort.noise / factors)])
        effort = replace(effort, cost=effort.cost + own)
        return ChainSampler(
            self.prior, likelihood, effort, warm.proposal, streams, hamiltonian=self._hamiltonian, chains=warm.chains
        )

    def _tuned(self, warm: WarmUp, streams: Streams, points: np.ndarray, log_proposals: np.ndarray) -> WarmUp:
        around = self.prior.scale.from_free(warm.ladder[-1].sample_bulk(streams, AROUND))
        log_ratios = self.prior.log_density_free(points) - log_proposals
        typical = Typical(self.prior.scale.from_free(points), log_ratios, around)
        self.progress.begin("Warming up", MOST_WINDOWS, "window", min(warm.windows, MOST_WINDOWS - 1))
        effort = self.chosen.likelihood.tune(warm.effort if warm.windows else None, streams, typical, self.affordable)
        return replace(warm, effort=effort, windows=warm.windows + 1)

    def after_window(self, warm: WarmUp) -> WarmUp:
        """A filter favours the place where it was tuned, so each correction rests on the latest window alone."""
        streams, guess = self.streams.child("window", warm.windows), warm.ladder[-1]
        warm = self._tuned(warm, streams, points := guess.sample_bulk(streams, TYPICAL), guess.log_density(points))
        if self.chosen.is_smooth:
            terms = (
                self.chosen.smooth.by_row(self.prior.scale.from_free(points)) if not warm.chains else np.empty((1, 0))
            )
            return replace(warm, row_heights=_typical_heights(terms), is_moving=False)
        block, terms_fitted = warm.effort.block, len(self.prior.priors) + 1
        wanted = (10 if warm.chains else 30) * terms_fitted
        effort = warm.effort.scaled(min(1, self.seconds / wanted / warm.effort.cost))
        count = block * max(4, math.ceil(np.clip(self.seconds / effort.cost, 10 * terms_fitted, wanted) / block))
        is_smooth = not effort.noise and not (self.chosen.problem.model.each and self.chosen.name == MASTER_EQUATION)
        if count * effort.cost > 10 * self.seconds or (warm.chains and is_smooth):
            return replace(warm, is_moving=False)
        if effort.noise > _USELESS_NOISE and warm.effort.cost > self.affordable and not self.chosen.is_noisy:
            return replace(warm, correction=None, is_moving=False, has_collapsed=True)
        values = self.prior.scale.from_free(points := guess.sample_bulk(streams, count))
        found, terms = self.chosen.likelihood.estimate(effort, streams, values), self.chosen.smooth.by_row(values)
        if not np.isfinite(found.log_likelihoods).any() and effort.cost >= warm.effort.cost:
            raise no_likelihood()
        self.progress.note(best=found.log_likelihoods.max())
        row_heights = _typical_heights(terms if found.terms is None else found.terms)
        evidence = Evidence(points, terms.sum(axis=1), found.log_likelihoods, np.arange(count) // block)
        warm = replace(
            warm, row_heights=row_heights, correction=Correction.fit(evidence) if evidence.is_telling else None
        )
        log_targets = found.log_likelihoods + self.prior.log_density_free(points)
        evidence = Evidence(guess.straighten(points), guess.log_density(points), log_targets, evidence.blocks)
        # Where the smooth posterior is right, a move could only be noise, which would put a thin ridge out of line.
        is_right = warm.windows == 1 and warm.agrees_within(0.5) and not self.chosen.is_noisy
        if is_right or not evidence.is_telling:
            return replace(warm, is_moving=False)
        if warm.chains and (correction := warm.correction):
            if self.chosen.may_give_way and correction.scatter > _POOR_SCATTER + 2 * effort.noise:
                raise FitError("The moment filter is too poor a guide for the chains.")
            chains, distance = self._hamiltonian.corrected(warm.chains, correction, TRUSTED)
            warm, guess = replace(warm, chains=chains), guess_in(self._hamiltonian.landscape(chains.frame), streams)
        else:
            guess, distance = _moved(guess, correction := Correction.fit(evidence), streams)
        if correction.scatter > (most := (9 if distance < TRUSTED else 100) + 3 * effort.noise):
            # A poor guess scatters them too, but only noise sets apart two estimates at one vector.
            again = self.chosen.likelihood.estimate(effort, streams, values[: 16 * block]).log_likelihoods
            if np.median((np.fmax(again, LOWEST) - np.fmax(found.log_likelihoods[: len(again)], LOWEST)) ** 2) > most:
                return replace(warm, correction=None, is_moving=False, has_collapsed=True)
        if distance > 2 * TRUSTED and warm.windows == MOST_WINDOWS and not self.chosen.is_noisy:
            raise FitError("The simulations put the posterior far from where the moment filter does.")
        return replace(warm, ladder=[*warm.ladder, guess], is_moving=distance > _SETTLED)

    def checked(self, warm: WarmUp, draws: Draws, may_retune: bool) -> WarmUp:
        """If the draws fail, the likelihood is tuned where they did, in a further window, and they must be dropped."""
        streams, effort = self.streams.child("check", 10**7 * warm.windows + len(draws)), warm.effort.pooled()
        weights, bulk = normalise(draws.log_weights), warm.ladder[-1].sample_bulk(streams, AROUND)
        centre, cut = weights @ draws.points, weights * draws.columns["truncations"]
        # A filter was checked, and learnt, only where it was tuned.
        has_moved = draws.ess > TELLING_ESS and np.any((centre < bulk.min(axis=0)) | (centre > bulk.max(axis=0)))
        is_poor = not warm.was_poor and len(draws) * effort.efficiency > POOR * max(draws.ess, WORTH_KEEPING)
        if cut.sum() > effort.most_truncation:
            worst = np.argsort(-cut)[:TYPICAL]
        elif len(worst := self._underrated(effort, draws, streams)):
            reason = "a wider search found weight at parameter values where the simulations found none"
            warm = replace(warm, effort=replace(warm.effort, unmet=list(dict.fromkeys([*effort.unmet, reason]))))
        elif effort.noise and (has_moved or is_poor):
            worst = pick(flatten_weights(draws.log_weights, 3 * TYPICAL), TYPICAL, streams)
        if not (len(worst) and may_retune and warm.windows < 2 * MOST_WINDOWS):
            return warm
        # Draws that are merely poor make a worse guess than the one that they came from.
        guess, worst = (
            None if is_poor and not has_moved else draws.refit(self.prior.spread),
            np.resize(worst, TYPICAL),
        )
        earlier = replace(warm.effort, is_suspect=is_poor and not has_moved, unmet=[])
        ladder = [*warm.ladder, guess] if guess else warm.ladder
        warm = replace(warm, ladder=ladder, effort=earlier, correction=None, was_poor=warm.was_poor or is_poor)
        return self._tuned(warm, streams, draws.points[worst], draws.log_mixture[worst])

    def _underrated(self, effort: Effort, draws: Draws, streams: Streams) -> np.ndarray:
        """The draws at which a searching filter finds most, if it finds enough to matter.

        Each draw has its own twisting function. Where that is poor the estimates are far too low, so nothing there
        looks typical. The search tries draws that got next to no weight. It too is unbiased, so it should agree.
        """
        search, log_weights = effort.searching(), draws.pooled_log_weights
        log_mean = log_sum(log_weights) - np.log(len(draws))
        low = np.flatnonzero(log_weights < log_mean + np.log(_LOW))
        if search is None or not len(low):
            return np.empty(0, int)
        points = draws.points[tried := low[np.argsort(streams.uniform(len(low)))[: max(16, len(draws) // 25)]]]
        found = self.chosen.likelihood.estimate(search, streams, self.prior.scale.from_free(points)).log_likelihoods
        found = found + self.prior.log_density_free(points) - draws.log_mixture[tried] - log_mean
        is_missed = log_sum(found) + np.log(len(low) / len(tried) / len(draws)) > np.log(_MISSED)
        return tried[np.argsort(-found)[: np.sum(found > np.log(_MISSED)) * is_missed]]


def _typical_heights(terms: np.ndarray) -> np.ndarray:
    return np.asarray(np.quantile(np.fmax(terms, LOWEST), 0.75, axis=0))


def guess_in(landscape: Landscape, streams: Streams) -> Mixture:
    """One component, like the frame's normal. It only places the pilots."""
    size = len(landscape.frame.centre)
    points = landscape.points(streams.normal(200 + 10 * size, size))
    return Mixture(np.ones(1), points.mean(axis=0)[None], cholesky(np.atleast_2d(np.cov(points.T)))[None])


def _moved(guess: Mixture, correction: Correction, streams: Streams) -> tuple[Mixture, float]:
    """As a normal density would be moved by the correction's nearest quadratic; and how far that is, in sds."""
    points = guess.sample_bulk(streams, 2000)
    straight, size = guess.straighten(points), points.shape[1]
    centre, root = straight.mean(axis=0), 1.1 * cholesky(np.atleast_2d(np.cov(straight.T)))
    white, (first, second) = np.linalg.solve(root, (straight - centre).T).T, np.triu_indices(size)
    terms = np.column_stack([np.ones(len(white)), white, white[:, first] * white[:, second]])
    found = np.linalg.lstsq(terms, correction(straight, guess.log_density(points)), rcond=None)[0]
    slopes, curvature = found[1 : 1 + size], np.zeros((size, size))
    curvature[first, second] = found[1 + size :]
    precisions, axes = np.linalg.eigh(np.eye(size) - curvature - curvature.T)
    # The least damping that keeps the step within the trust region (Marquardt 1963).
    steps = slopes @ axes / (np.maximum(precisions, 0.7) + np.append(0, np.geomspace(0.01, 1e6, 100))[:, None])
    damping = int(np.argmin(np.append(np.linalg.norm(steps[:-1], axis=1) > TRUSTED, False)))
    # Too narrow a proposal costs far more than too wide a one, and a filter favours the middle of where it was tuned.
    narrowing = np.where(precisions > 1.5, np.minimum(precisions / 1.5, 10), np.clip(precisions / 1.1, 0.35, 1))
    stretches = np.maximum(narrowing, bool(damping)) ** -0.5
    stretch = root @ axes * stretches @ axes.T @ np.linalg.inv(root)
    means = centre + root @ axes @ steps[damping] + (guess.means - centre) @ stretch.T
    guess = replace(guess, means=means, roots=cholesky(stretch @ guess.roots @ guess.roots.mT @ stretch.T))
    if damping:  # so far off, its finer shape says nothing
        guess = fit_mixture(guess.sample_bulk(streams, 2000), np.zeros(2000), information=1, widen=1.1)
    return guess, float(np.sqrt(slopes @ axes @ steps[0] + 4 * np.max(np.log(stretches) ** 2)))
