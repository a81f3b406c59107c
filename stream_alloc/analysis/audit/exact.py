"""The allocation so far, in integers.

Every double is a whole number over a power of two, so one `scale` makes all of a market's values
whole, and Python's integers then add them without rounding.
"""

import bisect
import heapq
import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

from stream_alloc.analysis.audit.allocation import GivenGood
from stream_alloc.analysis.audit.outcomes import CheckedAllocation
from stream_alloc.analysis.audit.shares import maximin_ceiling
from stream_alloc.events.limits import EXACT_BELOW
from stream_alloc.events.outputs import amount
from stream_alloc.events.terms import Histogram

_ROUNDING = Fraction(1, 10**9)

Exact = int | Fraction


class ExactSums:
    """Each list has an entry for each agent, in her own values, times `scale`."""

    def __init__(self, allocation: CheckedAllocation, matched: bool) -> None:
        self.terms = terms = allocation.terms
        self.agents = n = len(terms.agents)
        self._given, self._uncounted = allocation.given, iter(allocation.given)
        forecasts = (terms.frequencies or ()) if matched else ()
        scales = {value.as_integer_ratio()[1] for f in forecasts for value in f.values.tolist()}
        self.scale = max([allocation.given.scale, *scales])
        self.predicted_goods = max((int(f.counts.sum()) for f in forecasts), default=0)
        self.matchings = [ForecastMatching(f, self.predicted_goods, self.whole) for f in forecasts]

        self._given_weights: list[float] = terms.weights.tolist()
        self.weights = whole_weights(self._given_weights)
        self.total_weight = sum(self.weights)
        self.weighted = self.total_weight != n
        # Whether a value is so small that its product with a weight may lose every digit.
        self.underflows = self.weighted and self.scale > 2**1000

        self.goods = 0
        # Whether some good had an agent who was no candidate.
        self.filtered = False
        # Under `identical` advice: each good's largest value less its smallest, summed.
        self.spread = 0
        self.counts, self.held, self.totals = [0] * n, [0] * n, [0] * n
        # Maxima over the others' bundles: of one good, the whole, and less its best or worst good.
        # She sees a bundle scaled by her own weight over its owner's.
        self.best_good = [0] * n
        self.best_bundle: list[Exact] = [0] * n
        self.ef1_target: list[Exact] = [0] * n
        self.efx_target: list[Exact] = [0] * n
        self._largest: list[list[int]] = [[] for _ in range(n)]
        self._divisors = [0] * n
        self._bundles: dict[tuple[int, int], tuple[int, int, int]] = {}

    def whole(self, value: float) -> int:
        numerator, denominator = value.as_integer_ratio()
        return numerator * (self.scale // denominator)

    def scaled(self, figure: float) -> Fraction:
        return Fraction(figure) * self.scale

    def shown(self, figure: Exact) -> int | float:
        return amount(float(figure / self.scale))

    def share(self, agent: int) -> Fraction:
        return Fraction(self.totals[agent] * self.weights[agent], self.total_weight)

    def advance(self, goods: int) -> None:
        """Add goods until this many have been counted."""
        while self.goods < goods:
            count = min(goods - self.goods, self._given.block_goods)
            self._add(list(itertools.islice(self._uncounted, count)))
            self.goods += count
        self.filtered = self._given.first_filtered < goods

    def falling(self, agent: int) -> Iterable[int]:
        """Her positive values so far, the largest first. They can be read more than once."""
        values = self._given.values_to(agent, self.goods)
        return _WholeValues(np.sort(values[values > 0])[::-1], self.whole)

    def _add(self, goods: list[GivenGood]) -> None:
        rows = [good.row for good in goods]
        by_recipient: dict[int, list[int]] = {}
        for position, good in enumerate(goods):
            by_recipient.setdefault(good.recipient, []).append(position)
        if self.terms.identical:
            ends = ((min(row), max(row)) for row in rows)
            self.spread += sum(self.whole(b) - self.whole(a) for a, b in ends if a != b)
        for agent, column in enumerate(zip(*rows, strict=True)):
            for value in column if self.matchings else ():
                self.matchings[agent].match(value)
            values = list(map(self.whole, column))
            self.totals[agent] += sum(values)
            self._divisors[agent] = math.gcd(self._divisors[agent], *values)
            self._largest[agent] = heapq.nlargest(self.agents, self._largest[agent] + values)
            for recipient, positions in by_recipient.items():
                self._grow(agent, recipient, [values[position] for position in positions])

    def _grow(self, agent: int, owner: int, values: list[int]) -> None:
        if agent == owner:
            self.counts[agent] += len(values)
            self.held[agent] += sum(values)
            return
        worth, best, worst = self._bundles.get((agent, owner), (0, 0, values[0]))
        worth, best, worst = worth + sum(values), max(best, *values), min(worst, *values)
        self._bundles[agent, owner] = worth, best, worst
        # None of these can fall as a bundle grows, so a running maximum is the maximum.
        self.best_good[agent] = max(self.best_good[agent], best)
        rate = Fraction(self.weights[agent], self.weights[owner]) if self.weighted else 1
        self.best_bundle[agent] = max(self.best_bundle[agent], rate * worth)
        self.ef1_target[agent] = max(self.ef1_target[agent], rate * (worth - best))
        self.efx_target[agent] = max(self.efx_target[agent], rate * (worth - worst))

    @property
    def tolerance(self) -> Fraction:
        """0 while values and weights are whole, and a double holds each total times the weights."""
        whole = all(divisor % self.scale == 0 for divisor in self._divisors)
        weights = self._given_weights if self.weighted else [1.0] * self.agents
        small = max(self.totals) * int(sum(weights)) < EXACT_BELOW * self.scale
        if whole and small and all(weight.is_integer() for weight in weights):
            return Fraction(0)
        # Events report plain running sums, which drift a little with each good.
        return _ROUNDING + Fraction(self.goods, 2**52)

    def largest(self, agent: int) -> int:
        return max(self._largest[agent], default=0)

    def envy(self, agent: int) -> Exact:
        return max(0, self.best_bundle[agent] - self.held[agent])

    def error(self, agent: int, final: bool) -> int:
        matching = self.matchings[agent]
        return matching.error + (matching.unused_value() if final else 0)

    def maximin_ceiling(self, agent: int) -> int:
        """An upper bound on her maximin share, which lets most checks skip the search for it."""
        ceiling = maximin_ceiling(self.totals[agent], self._largest[agent], self.agents)
        return ceiling - ceiling % (self._divisors[agent] or 1)


class _WholeValues:
    """As Python's integers they would take five times the memory, so each is made as it is read."""

    def __init__(self, values: NDArray[np.float64], whole: Callable[[float], int]) -> None:
        self._values, self._whole = values, whole

    def __iter__(self) -> Iterator[int]:
        return map(self._whole, map(float, self._values))


def whole_weights(weights: Iterable[float]) -> list[int]:
    """The smallest whole numbers that are in the same proportions."""
    ratios = [weight.as_integer_ratio() for weight in weights]
    scale = max(denominator for _, denominator in ratios)
    scaled = [numerator * (scale // denominator) for numerator, denominator in ratios]
    unit = math.gcd(*scaled)
    return [weight // unit for weight in scaled]


def worst_ratio(have: Iterable[Exact], need: Iterable[Exact]) -> Fraction:
    pairs = zip(have, need, strict=True)
    return min((Fraction(has, needs) for has, needs in pairs if has < needs), default=Fraction(1))


class ForecastMatching:
    """One agent's error under `picking`. A value uses up the closest unused one, lower on ties."""

    def __init__(self, forecast: Histogram, goods: int, whole: Callable[[float], int]) -> None:
        counts = dict(zip(forecast.values.tolist(), forecast.counts.tolist(), strict=True))
        if padding := goods - sum(counts.values()):
            counts[0.0] = counts.get(0.0, 0) + padding
        # The two infinite levels are never used up, so a search for a live one always ends.
        self._levels = [-float("inf"), *sorted(counts), float("inf")]
        self._unused = [counts.get(level, 1) for level in self._levels]
        self._above = list(range(len(self._levels)))
        self._below = list(range(len(self._levels)))
        self._whole = whole
        self._room = goods
        self.error = 0

    def match(self, value: float) -> None:
        if not self._room:
            return
        self._room -= 1
        start = bisect.bisect_left(self._levels, value)
        low, high = _live(self._below, start - 1), _live(self._above, start)
        # Distances are compared as doubles, as the rule compares them. The error is exact.
        level = low if value - self._levels[low] <= self._levels[high] - value else high
        if self._levels[level] != value:
            self.error += abs(self._whole(value) - self._whole(self._levels[level]))
        self._unused[level] -= 1
        if not self._unused[level]:
            self._below[level], self._above[level] = level - 1, level + 1

    def unused_value(self) -> int:
        pairs = zip(self._levels[1:-1], self._unused[1:-1], strict=True)
        return sum(self._whole(level) * count for level, count in pairs if count)


def _live(links: list[int], level: int) -> int:
    while links[level] != level:
        links[level] = links[links[level]]
        level = links[level]
    return level
