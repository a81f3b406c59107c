"""A prediction, checked against its own agents and laid out as the rules read it."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Literal, TypeVar

import msgspec
import numpy as np
from numpy.typing import NDArray

from stream_alloc.events import limits
from stream_alloc.events.inputs import Advice, AgentFields, Options, Prediction
from stream_alloc.events.outputs import amount
from stream_alloc.events.refusal import Refusal
from stream_alloc.text import listed, shortened, shown

ROSTER_RULES = ("rota", "steady")

Entry = TypeVar("Entry")
Forecast = list[float | tuple[float, int]]


@dataclass(frozen=True, slots=True, eq=False)
class Histogram:
    """The values that one agent will see: strictly ascending, each with a positive count."""

    values: NDArray[np.float64]
    counts: NDArray[np.int64]


@dataclass(frozen=True, slots=True, eq=False)
class Terms:
    """What a market runs on. Arrays and tuples are in the order of `agents`."""

    agents: tuple[str, ...]
    algorithm: str
    low: NDArray[np.float64] | None
    high: NDArray[np.float64] | None
    identical: bool
    max_values: NDArray[np.float64] | None
    goods: int | None
    frequencies: tuple[Histogram, ...] | None
    share: str | tuple[int, ...] | None
    report_every: int
    id_window: int
    members: tuple[AgentFields, ...] | None = None  # None if `agents` was a list
    when_nobody: Literal["wait", "reject"] | None = None
    max_waiting: int | None = None
    track: int = 0
    explain: bool = False

    @property
    def opted_in(self) -> bool:
        """Whether a good's `eligible`, `exclude`, `assign_to` and `meta` are read."""
        return self.members is not None or self.algorithm in ROSTER_RULES

    @property
    def weights(self) -> NDArray[np.float64]:
        if self.members is None:
            return np.ones(len(self.agents))
        return np.array([member.weight for member in self.members])

    def roster_field(self) -> str | None:
        """The first field of the prediction that only a roster can honour."""
        for agent, member in zip(self.agents, self.members or (), strict=False):
            for name in member.model_dump(exclude_defaults=True, exclude={"weight"}):
                return f"agents.{shortened(agent)}.{name}"
        options = {
            "track": self.track,
            "when_nobody": self.when_nobody == "wait",
            "max_waiting": self.max_waiting is not None,
        }
        return next((f"options.{name}" for name, given in options.items() if given), None)

    @classmethod
    def of(cls, prediction: Prediction) -> "Terms":
        """Frequencies stand in for totals, largest values and a count that are not given."""
        agents = checked_names(tuple(prediction.agents))
        members = None
        if isinstance(prediction.agents, dict):
            members = tuple(shared_fields(**vars(each)) for each in prediction.agents.values())
        elif len(agents) < 2 and prediction.algorithm not in ROSTER_RULES:
            raise _invalid(f"agents is {shown(agents)}; it must have 2 or more items")
        advice, options = prediction.advice or Advice(), prediction.options or Options()
        low = high = max_values = frequencies = None
        goods = advice.goods
        if advice.frequencies is not None:
            frequencies = _histograms(_by_agent("frequencies", advice.frequencies, agents))
            low = high = np.array([math.fsum((h.values * h.counts).tolist()) for h in frequencies])
            max_values = np.array([h.values.max(initial=0.0) for h in frequencies])
            if goods is None:
                goods = max((int(h.counts.sum()) for h in frequencies), default=0)
        if advice.totals is not None:
            totals = _by_agent("totals", advice.totals, agents)
            low = np.array([t[0] if isinstance(t, tuple) else t for t in totals])
            high = np.array([t[1] if isinstance(t, tuple) else t for t in totals])
        if low is not None and high is not None:
            _check_totals("frequencies" if advice.totals is None else "totals", agents, low, high)
        if advice.max_values is not None:
            max_values = np.array(_by_agent("max_values", advice.max_values, agents))
        return cls(
            agents=agents,
            algorithm="auto" if prediction.algorithm is None else prediction.algorithm,
            low=low,
            high=high,
            identical=bool(advice.identical),
            max_values=max_values,
            goods=goods,
            frequencies=frequencies,
            share=_share(options.share, agents),
            report_every=options.report_every,
            id_window=options.id_window,
            members=members,
            when_nobody=options.when_nobody,
            max_waiting=options.max_waiting,
            track=_track(options.track, members or ()),
            explain=options.explain,
        )


def _invalid(detail: str) -> Refusal:
    return Refusal("invalid_prediction", detail)


def _track(given: int | None, members: tuple[AgentFields, ...]) -> int:
    capped = any(member.capacity is not None for member in members)
    if capped and given == 0:
        raise _invalid("options.track is 0, but a capacity needs open goods to be remembered")
    return (limits.DEFAULT_ROSTER_GOODS if capped else 0) if given is None else given


@lru_cache(maxsize=256)
def shared_fields(**fields: Any) -> AgentFields:
    """Cached, since agents are mostly alike, and a model for each would double a small market."""
    return AgentFields(**fields)


@lru_cache(maxsize=16)
def checked_names(names: tuple[str, ...]) -> tuple[str, ...]:
    """Cached, so that markets with the same agents share their names."""
    seen: set[str] = set()
    for name in names:
        if name in seen:
            raise _invalid(f"agents names {shortened(name)} twice; each name must be its own")
        seen.add(name)
    size = len(msgspec.json.encode(names))
    if size > limits.AGENT_NAMES_BYTES:
        detail = f"agents takes {size:,} bytes; the limit is {limits.AGENT_NAMES_BYTES:,}"
        raise Refusal("too_large", detail)
    return names


def _by_agent(field: str, entries: dict[str, Entry], agents: tuple[str, ...]) -> list[Entry]:
    known = set(agents)
    if strangers := [name for name in entries if name not in known]:
        raise _invalid(f"advice.{field} names {listed(strangers)}; the agents are {listed(agents)}")
    if missing := [name for name in agents if name not in entries]:
        raise _invalid(f"advice.{field} leaves out {listed(missing)}; every agent needs an entry")
    return [entries[name] for name in agents]


def _check_totals(
    field: str, agents: tuple[str, ...], lows: NDArray[np.float64], highs: NDArray[np.float64]
) -> None:
    for agent, low, high in zip(agents, lows.tolist(), highs.tolist(), strict=True):
        if low > high:
            raise _invalid(
                f"advice.{field}.{shortened(agent)} is [{amount(low)}, {amount(high)}]; "
                "low must not be above high"
            )
        if 0 < low < limits.SMALLEST_TOTAL:
            raise _invalid(
                f"advice.{field}.{shortened(agent)} gives a total of {low}; "
                f"it must be 0, or {limits.SMALLEST_TOTAL} or more"
            )


def _histograms(forecasts: list[Forecast]) -> tuple[Histogram, ...]:
    counts = [[e[1] if isinstance(e, tuple) else 1 for e in forecast] for forecast in forecasts]
    longest = max(map(sum, counts), default=0)
    if longest * len(forecasts) > limits.PREDICTED_VALUES:
        raise _invalid(
            f"advice.frequencies predicts {longest:,} goods for {len(forecasts)} agents; the "
            f"limit is {limits.PREDICTED_VALUES:,} values in all, and advice.totals has none",
        )
    histograms = []
    for forecast, weights in zip(forecasts, counts, strict=True):
        # Adding 0.0 turns -0.0 into 0.0.
        values = np.array([e[0] if isinstance(e, tuple) else e for e in forecast]) + 0.0
        distinct, group = np.unique(values, return_inverse=True)
        merged = np.bincount(group, weights, len(distinct)).astype(np.int64)
        histograms.append(Histogram(distinct[merged > 0], merged[merged > 0]))
    return tuple(histograms)


def _share(share: str | list[str] | None, agents: tuple[str, ...]) -> str | tuple[int, ...] | None:
    if not isinstance(share, list):
        return share
    index = {name: position for position, name in enumerate(agents)}
    if strangers := dict.fromkeys(name for name in share if name not in index):
        raise _invalid(f"options.share names {listed(strangers)}; the agents are {listed(agents)}")
    return tuple(index[name] for name in share)
