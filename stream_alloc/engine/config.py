"""What is fixed when a market opens, and the form in which it is stored.

The resolved rule is stored rather than the prediction, so that a later release's `auto` or
defaults cannot change an open market.
"""

from dataclasses import dataclass, replace
from typing import Any, Literal

import msgspec
import numpy as np

from stream_alloc.algorithms.catalogue import RULES, choose
from stream_alloc.algorithms.rule import Rule
from stream_alloc.engine.state.rows import refuse_unknown
from stream_alloc.events.inputs import AgentFields, Prediction
from stream_alloc.events.limits import DEFAULT_ROSTER_GOODS
from stream_alloc.events.terms import Histogram, Terms, shared_fields
from stream_alloc.jit import Floats

_BYTES_PER_PREDICTED_VALUE = 32
_IN_A_PREDICTION = {"rule": "algorithm", "members": "agents", "low": "totals", "high": "totals"}


class _Stored(msgspec.Struct):
    """Arrays are little-endian doubles, and counts little-endian 64-bit integers."""

    rule: str
    reason: str
    agents: tuple[str, ...]
    low: bytes | None
    high: bytes | None
    identical: bool
    max_values: bytes | None
    goods: int | None
    frequencies: list[tuple[bytes, bytes]] | None
    share: str | tuple[int, ...] | None
    report_every: int
    id_window: int
    members: list[dict[str, Any]] | None = None
    when_nobody: Literal["wait", "reject"] | None = None
    max_waiting: int | None = None
    track: int = 0
    explain: bool = False


@dataclass(frozen=True, slots=True)
class MarketConfig:
    terms: Terms
    rule: type[Rule]
    reason: str

    @classmethod
    def of(cls, prediction: Prediction) -> "MarketConfig":
        """Raises `Refusal`."""
        terms = Terms.of(prediction)
        rule, reason = choose(terms)
        if rule.roster and terms.max_waiting is None:
            terms = replace(terms, max_waiting=DEFAULT_ROSTER_GOODS)
        return cls(terms, rule, reason)

    @property
    def size_bytes(self) -> int:
        """The memory that the market's table and forecast will take."""
        agents = len(self.terms.agents)
        size = self.rule.table_bytes(agents)
        if self.rule.planned and self.terms.frequencies:
            longest = max(int(forecast.counts.sum()) for forecast in self.terms.frequencies)
            size += _BYTES_PER_PREDICTED_VALUE * agents * longest
        return size

    def differences(self, other: "MarketConfig") -> list[str]:
        """The fields of a prediction in which the two differ."""
        ours, theirs = (msgspec.msgpack.decode(each.to_bytes()) for each in (self, other))
        names = [name for name in ours if name != "reason" and ours[name] != theirs[name]]
        return list(dict.fromkeys(_IN_A_PREDICTION.get(name, name) for name in names))

    def to_bytes(self) -> bytes:
        terms = self.terms
        frequencies = None
        if terms.frequencies is not None:
            frequencies = [(h.values.tobytes(), h.counts.tobytes()) for h in terms.frequencies]
        members = None if terms.members is None else [m.model_dump() for m in terms.members]
        stored = _Stored(
            rule=self.rule.name,
            reason=self.reason,
            agents=terms.agents,
            low=_to_bytes(terms.low),
            high=_to_bytes(terms.high),
            identical=terms.identical,
            max_values=_to_bytes(terms.max_values),
            goods=terms.goods,
            frequencies=frequencies,
            share=terms.share,
            report_every=terms.report_every,
            id_window=terms.id_window,
            members=members,
            when_nobody=terms.when_nobody,
            max_waiting=terms.max_waiting,
            track=terms.track,
            explain=terms.explain,
        )
        return msgspec.msgpack.encode(stored)

    @classmethod
    def from_bytes(cls, data: bytes) -> "MarketConfig":
        fields = msgspec.msgpack.decode(data, type=dict[str, Any])
        refuse_unknown("the terms", fields, _Stored.__struct_fields__)
        stored = msgspec.convert(fields, _Stored)
        refuse_unknown("the rule", [stored.rule], RULES)
        frequencies = None
        if stored.frequencies is not None:
            frequencies = tuple(
                Histogram(np.frombuffer(values).copy(), np.frombuffer(counts, np.int64).copy())
                for values, counts in stored.frequencies
            )
        terms = Terms(
            agents=stored.agents,
            algorithm=stored.rule,
            low=_from_bytes(stored.low),
            high=_from_bytes(stored.high),
            identical=stored.identical,
            max_values=_from_bytes(stored.max_values),
            goods=stored.goods,
            frequencies=frequencies,
            share=stored.share,
            report_every=stored.report_every,
            id_window=stored.id_window,
            members=None if stored.members is None else tuple(map(_member, stored.members)),
            when_nobody=stored.when_nobody,
            max_waiting=stored.max_waiting,
            track=stored.track,
            explain=stored.explain,
        )
        return cls(terms, RULES[stored.rule], stored.reason)


@dataclass(frozen=True)
class PlanRequest:
    """Slow work for whoever drives the engine to do, in any process, and hand to `accept_plan`."""

    market: str
    config: MarketConfig

    def compute(self) -> bytes:
        return self.config.rule.make_plan(self.config.terms)


def _member(fields: dict[str, Any]) -> AgentFields:
    refuse_unknown("the agent's fields", fields, AgentFields.model_fields)
    return shared_fields(**fields)


def _to_bytes(array: Floats | None) -> bytes | None:
    return None if array is None else array.tobytes()


def _from_bytes(data: bytes | None) -> Floats | None:
    # Copied because numba would compile each kernel again for a read-only array.
    return None if data is None else np.frombuffer(data).copy()
