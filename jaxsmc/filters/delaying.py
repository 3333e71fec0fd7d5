"""The tables with which a wave of filters follows its delays; see `ensembles.arrivals`."""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxsmc.ensembles.arrivals import Shares
from jaxsmc.filters.population import Generation
from jaxsmc.problem.delays import Convolution, Periods, leg_edges, reported_times
from jaxsmc.problem.intervals import Interval
from jaxsmc.problem.system import System

_FEWEST_SLOTS, ALL_PERIODS = 16, 128  # up to the second, every period has a slot, so that the number never changes


class _Place(NamedTuple):
    """Of a leg, for one delay."""

    convolution: Convolution
    leg: int  # within its series
    period: int  # that holds it
    period_before: int  # that holds the last leg


class DelayTables:
    def __init__(self, system: System, legs: Sequence[Interval], values: np.ndarray) -> None:
        self.system = system
        self.count, self.counters, self.legs, reach = len(values), system.network.delayed, list[tuple[_Place, ...]](), 0
        for _, group in itertools.groupby(legs, lambda leg: leg.series):
            own, by_delay = list(group), []
            fixed, edges = np.array([leg.fixed for leg in own]), leg_edges(own)
            for delay in system.delays:
                closes = np.union1d(reported_times(system, delay, own), own[-1].time)
                convolution = Convolution(system, delay, values, fixed, edges, Periods.ending_at(closes, closes))
                periods = np.searchsorted(closes, [leg.time for leg in own]).tolist()
                pairs = enumerate(zip(periods, periods[:1] + periods))
                by_delay.append([_Place(convolution, leg, *pair) for leg, pair in pairs])
                reach = max(reach, len(closes) if len(closes) <= ALL_PERIODS else _reach(convolution))
            self.legs += zip(*by_delay)
        self.slots = max(_FEWEST_SLOTS, 1 << (reach - 1).bit_length())

    def at(self, some: slice) -> Shares:
        """With a first axis for these legs."""
        legs, shape = self.legs[some], (self.count, len(self.counters))
        later, own = np.zeros((len(legs), *shape, self.slots), np.float32), np.zeros((len(legs), *shape), np.float32)
        slot, kept = np.zeros((len(legs), shape[1]), np.int32), np.ones((len(legs), shape[1], self.slots), np.float32)
        for index, places in enumerate(legs):
            for delay, (convolution, leg, period, period_before) in enumerate(places):
                slot[index, delay] = period % self.slots
                kept[index, delay, period_before % self.slots] = period == period_before
                own[index, :, delay] = convolution.shares(leg, [period])[:, 0]
                if leg:
                    shares = convolution.shares(leg - 1, slice(period, period + self.slots))
                    later[index, :, delay][:, (period + np.arange(shares.shape[1])) % self.slots] = shares
        fields: tuple[Any, ...] = later, own, slot, kept
        return Shares(*fields)

    def due_after(self, history: list[Generation], legs: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """What particles have on the way to the period of the next leg, as [filter, draw, leg, delay].

        They are `chosen` [filter, draw, leg] from the generations after these legs.
        """
        found, chosen = np.zeros((*chosen.shape, len(self.counters))), chosen.copy()
        filters, following = np.arange(len(chosen))[:, None, None], np.minimum(legs + 1, len(self.legs) - 1)
        periods = np.array([[place.period for place in self.legs[leg]] for leg in following])
        series = np.cumsum([not places[0].leg for places in self.legs])
        for index, generation in reversed([*enumerate(history)]):
            assert generation.parents is not None
            later = np.flatnonzero((legs >= index) & (series[following] == series[index]))
            for delay, (counter, place) in enumerate(zip(self.counters, self.legs[index])):
                shares = place.convolution.shares(place.leg, periods[later, delay])
                found[:, :, later, delay] += (
                    self.system.reals(generation.states.T).T[counter][filters, chosen[..., later]] * shares[:, None]
                )
            chosen[..., later] = generation.parents[filters, chosen[..., later]]
        return found


def _reach(convolution: Convolution) -> int:
    """The most periods within the longest delay that rounding leaves."""
    closes, last = (
        convolution.periods.closes,
        np.flatnonzero(convolution.shares(0, slice(None)).any(axis=0)).max(initial=0),
    )
    longest = closes[last] - convolution.begins[0]
    return int(np.max(np.searchsorted(closes, closes + longest) - np.arange(len(closes)))) + 1
