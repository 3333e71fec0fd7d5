"""The first stage of the route: from the prior to the posterior under the smooth likelihood."""

from dataclasses import dataclass, replace

import numpy as np

from jaxsmc.inference import tempering
from jaxsmc.inference.ascent import LOWEST, stepped_coordinates
from jaxsmc.inference.chains import Hamiltonian
from jaxsmc.inference.frame import Frame, Landscape, laplace
from jaxsmc.inference.importance import adapted
from jaxsmc.inference.mixture import Mixture, fit_mixture
from jaxsmc.inference.sampling import no_likelihood
from jaxsmc.inference.warm_up import WarmUp, guess_in
from jaxsmc.likelihoods.choice import Choice
from jaxsmc.likelihoods.smooth import log_likelihoods
from jaxsmc.likelihoods.strands import Gradient
from jaxsmc.runtime.progress import Progress
from jaxsmc.runtime.random_streams import Streams
from jaxsmc.weights import effective_size

_SECONDS = 12.0  # modelled, for a ladder, and again for following its ridges
_MOST_REFINEMENTS = 6
_RIVAL = 4.0  # in log mass


@dataclass(frozen=True)
class SmoothPosterior:
    chosen: Choice
    progress: Progress
    will_sample: bool = True

    def found(self, streams: Streams, guess: Mixture | None = None) -> WarmUp:
        """Ever better guesses at it. The likelihood is made more precise on the way.

        A `guess`, as from a fit of fewer rows, takes the prior's place as the start, unless starting afresh is quick.
        """
        prior, ladder = self.chosen.problem.prior, list[Mixture]()
        refined_at, frames, size = list[np.ndarray](), list[Frame](), len(prior.priors)
        is_dear = self.chosen.gradient or not tempering.population(size, 10 * self.chosen.smooth.cost, _SECONDS)
        if guess and is_dear and guess.means.shape[1] == size:
            ladder = [replace(guess, roots=2 * guess.roots), guess]
        is_kept = False
        for number in range(_MOST_REFINEMENTS):
            own = streams.child("tempering", number)
            if (gradient := self.chosen.gradient) and (frames := self._peaks(gradient, frames, ladder, own)):
                ladder = [guess_in(Landscape(prior, gradient, frames[0]), own)]
            elif not (is_kept := bool(ladder) and not number and self._serves(ladder[-1], own)):
                ladder += self._tempered(ladder[-1], own)[-1:] if ladder else self._tempered(None, own)
            values = prior.scale.from_free(ladder[-1].sample_bulk(own, 32)) if ladder else prior.sample(own, 32)
            if not self.chosen.refine(values):
                break
            refined_at.append(values)
        if frames and gradient:
            return WarmUp(ladder, refined_at, chains=Hamiltonian(prior, gradient).started(frames, own))
        if not ladder:
            raise no_likelihood()
        # Where these draws cost as much as the sampler's, it had better adapt the proposal as it goes.
        most = _SECONDS / self.chosen.smooth.cost * (self.will_sample / 6 if self.chosen.is_smooth else 1)
        if (draws := 64 * (6 + size + size**2 // 8)) < most and not (self.chosen.is_noisy or is_kept):
            ladder.append(adapted(ladder[-1], self._log_target, own, draws, prior.spread, most))
        return WarmUp(ladder, refined_at)

    def _serves(self, guess: Mixture, streams: Streams) -> bool:
        """Whether it is near enough for the later stages to mend."""
        points = guess.sample(streams, 60 + 10 * guess.means.shape[1])
        return effective_size(self._log_target(points) - guess.log_density(points)) > len(points) / 6

    def _peaks(self, gradient: Gradient, earlier: list[Frame], guesses: list[Mixture], streams: Streams) -> list[Frame]:
        """The Laplace approximations that hold a share of the mass, best first."""
        prior, found = self.chosen.problem.prior, []
        climbs = len(earlier) or int(np.clip(_SECONDS / (10 * (len(prior.priors) + 30) * gradient.cost), 1, 4))
        points = prior.scale.to_free(drawn := prior.sample(streams, 200))
        best = np.argsort(-gradient(drawn[: 8 * climbs], False)[0]) if climbs > 1 else np.empty(0, int)
        points = np.vstack([np.median(points, axis=0), points[best]])
        if guesses and not earlier:
            points, climbs = guesses[-1].means[-1:], 1
        self.progress.begin("Finding the peak", climbs, "climb")
        for number, start in enumerate(points[:climbs]):
            found.append(
                Landscape(prior, gradient, earlier[number]).climbed(True)
                if earlier
                else laplace(prior, gradient, start)
            )
            self.progress.reach(number + 1)
        found.sort(key=lambda peak: -peak[1])
        rivals = [
            Landscape(prior, gradient, frame) for frame, mass in found if mass > max(found[0][1] - _RIVAL, LOWEST)
        ]
        return [own.frame for own in rivals if own is rivals[0] or np.linalg.norm(rivals[0].white(own.peak)) > 3]

    def _log_likelihoods(self, points: np.ndarray) -> np.ndarray:
        values = self.chosen.problem.prior.scale.from_free(points.reshape(-1, points.shape[-1]))
        self.progress.note(best=(found := log_likelihoods(self.chosen.smooth, values)).max())
        return found.reshape(points.shape[:-1])

    def _log_target(self, points: np.ndarray) -> np.ndarray:
        log_priors = self.chosen.problem.prior.log_density_free(points.reshape(-1, points.shape[-1]))
        return np.asarray(np.fmax(self._log_likelihoods(points) + log_priors.reshape(points.shape[:-1]), -1e15))

    def _tempered(self, start: Mixture | None, streams: Streams) -> list[Mixture]:
        """From the prior, if there is no `start`. It is empty if no draw has any likelihood."""
        prior, cost, is_noisy = self.chosen.problem.prior, self.chosen.smooth.cost, self.chosen.is_noisy
        size = len(prior.priors)
        count = tempering.population(size, cost, _SECONDS) or is_noisy * tempering.least_population(size)
        from_prior = prior.scale.to_free(prior.sample(streams, max(count, 500)))

        def terms(points: np.ndarray) -> np.ndarray:
            log_starts = start.log_density(points) if start else np.fmax(prior.log_density_free(points), -1e15)
            return np.column_stack([log_starts, self._log_target(points) - np.maximum(log_starts, LOWEST)])

        self.progress.begin("Tempering", 100, "%")
        affordable = _SECONDS / (24 * (size**2 + size + 14) * cost)
        climbs = 1 if start or affordable < 0.1 else int(np.clip(affordable, 2, 8))
        drawn, powers = count or 16 * climbs, list[float]()
        points = start.sample(streams, drawn) if start else from_prior[:drawn]
        ladder = [fit_mixture(from_prior, np.zeros(len(from_prior)), 10)]
        if count:
            for rung in tempering.rungs(terms, points, streams, 3 if is_noisy else 4 + 2 * size, is_noisy):
                ladder, powers = [*ladder, rung.mixture], [*powers, rung.power + 1e-300]
                self.progress.reach(100 - 100 * np.log(powers[-1]) / np.log(powers[0] / 2))
        elif (levels := self._log_target(points := np.vstack([np.median(points, axis=0), points]))).max() > LOWEST:
            starts = points[np.argsort(-levels)[: min(climbs, np.sum(levels > LOWEST))]]
            stepped = stepped_coordinates(self._log_likelihoods, starts[0])
            ladder.append(tempering.laplace(self._log_target, starts, prior.spread, stepped))
        return ladder * (len(ladder) > 1)
