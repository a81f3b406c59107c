"""What `rota` and `steady` share: agents who come and go, their candidates and their shares.

A candidate's share grows by her value times her part of the candidates' weight. These markets run
for years, so each sum is two doubles, the field and the next, which hold about 32 digits.
"""

import math
from collections.abc import Iterable
from typing import Any, ClassVar, NamedTuple, get_args

import msgspec
import numpy as np

from stream_alloc.algorithms.rule import NOBODY, Report, Rule, allowed_agents
from stream_alloc.codec.offers import ASSIGN_TO, FREES, FREES_BACK, IS_DONE, Offers
from stream_alloc.events.inputs import AgentFields, AgentStatus
from stream_alloc.events.outputs import Guarantee, Property, amount
from stream_alloc.events.terms import Terms
from stream_alloc.fairness.table import BundleTable
from stream_alloc.jit import Floats, Ints, deferred, inline, step


def sum_fields(*names: str) -> tuple[str, ...]:
    return tuple(field for name in names for field in (name, f"{name}_low"))


# BALANCE is her share less what she holds. It is kept apart, as both may be far larger than it.
_SUMS = sum_fields("held", "share", "total", "balance", "period_held", "period_share")
HELD, SHARE, TOTAL, BALANCE, PERIOD_HELD, PERIOD_SHARE = range(0, len(_SUMS), 2)
# LARGEST is her largest value as a candidate, and OUTSIDE that for a good which another got.
# SERVED orders the agents by their last goods, and NUMBER by when they joined.
FIELDS: tuple[str, ...] = (
    *_SUMS,
    "count",
    "period_count",
    "open",
    "largest",
    "outside",
    "served",
    "number",
)
COUNT, PERIOD_COUNT, OPEN, LARGEST, OUTSIDE, SERVED, NUMBER = range(len(_SUMS), len(FIELDS))
WEIGHT, STATUS, CAPACITY, LIMIT, TIER = range(len(FIELDS), len(FIELDS) + 5)
FIELDS += ("weight", "status", "capacity", "limit", "tier")

STATUSES: tuple[AgentStatus, ...] = get_args(AgentStatus)
ACTIVE, AWAY, LEFT = range(3)
# The market's own numbers: goods given, the largest value, and what widens the promise.
SCALARS = ("given", "largest", "allowance")
GIVEN, MARKET_LARGEST, ALLOWANCE = range(3)

_SPLITTER = 2.0**27 + 1
_ROUNDING = 1e-9


@inline
def _two_sum(a: float, b: float) -> tuple[float, float]:
    total = a + b
    from_b = total - a
    return total, (a - (total - from_b)) + (b - from_b)


@step
def _plus(high: float, low: float, other_high: float, other_low: float) -> tuple[float, float]:
    total, error = _two_sum(high, other_high)
    return _two_sum(total, error + (low + other_low))


@step
def times(high: float, low: float, factor: float) -> tuple[float, float]:
    """Dekker's product, from halves of 26 bits."""
    a = high * _SPLITTER - (high * _SPLITTER - high)
    b = factor * _SPLITTER - (factor * _SPLITTER - factor)
    product = high * factor
    error = ((a * b - product) + a * (factor - b) + (high - a) * b) + (high - a) * (factor - b)
    return product, error + low * factor


@inline
def add(sums: Floats, field: int, agent: int, high: float, low: float) -> None:
    total, error = _plus(sums[field, agent], sums[field + 1, agent], high, low)
    sums[field, agent], sums[field + 1, agent] = total, error


@deferred
def subtract(sums: Floats, field: int, agents: Ints, amounts: Floats) -> None:
    """`amounts` has two rows, and a column for each of `agents`."""
    for at, agent in enumerate(agents):
        add(sums, field, agent, -amounts[0, at], -amounts[1, at])


@step
def per_weight(per_agent: Floats, agents: Ints) -> tuple[float, float]:
    """One over the sum of these agents' weights."""
    high = low = 0.0
    for agent in agents:
        high, error = _two_sum(high, per_agent[WEIGHT, agent])
        low += error
    product, error = times(high, low, 1 / high)
    return 1 / high, ((1 - product) - error) / high


@inline
def value_of(good: Floats, agent: int) -> float:
    return good[min(agent, len(good) - 1)]  # type: ignore[no-any-return]


@inline
def is_available(per_agent: Floats, agent: int) -> bool:
    return bool(
        per_agent[STATUS, agent] == ACTIVE
        and per_agent[OPEN, agent] < per_agent[CAPACITY, agent]
        and per_agent[PERIOD_COUNT, agent] < per_agent[LIMIT, agent]
    )


@step
def find_candidates(table: BundleTable, offers: Offers, row: int, found: Ints) -> int:
    """Of those who are allowed and available, the lowest tier; and whom `assign_to` names."""
    per_agent, named = table.per_agent, NOBODY
    if len(offers.filters):
        if offers.filters[row, IS_DONE]:
            return -1
        named = offers.filters[row, ASSIGN_TO]
    count, tier = 0, np.inf
    for at in range(allowed_agents(offers, row, len(found), found)):
        agent = found[at]
        if is_available(per_agent, agent) and per_agent[TIER, agent] <= tier:
            if per_agent[TIER, agent] < tier:
                count, tier = 0, per_agent[TIER, agent]
            found[count] = agent
            count += 1
    if named != NOBODY:
        place = 0
        while place < count and found[place] < named:
            place += 1
        if place == count or found[place] != named:
            for at in range(count, place, -1):
                found[at] = found[at - 1]
            found[place] = named
            count += 1
    return count


@step
def add_shares(table: BundleTable, _: Any, good: Floats, candidates: Ints) -> None:
    per_agent = table.per_agent
    unit_high, unit_low = per_weight(per_agent, candidates)
    for agent in candidates:
        value = value_of(good, agent)
        high, low = times(unit_high, unit_low, per_agent[WEIGHT, agent])
        high, low = times(high, low, value)
        add(per_agent, SHARE, agent, high, low)
        add(per_agent, BALANCE, agent, high, low)
        add(per_agent, PERIOD_SHARE, agent, high, low)
        add(per_agent, TOTAL, agent, value, 0.0)
        per_agent[LARGEST, agent] = max(per_agent[LARGEST, agent], value)


@step
def add_holding(
    per_agent: Floats, scalars: Floats, good: Floats, candidates: Ints, recipient: int
) -> None:
    for agent in candidates:
        if agent != recipient:
            per_agent[OUTSIDE, agent] = max(per_agent[OUTSIDE, agent], value_of(good, agent))
    value = value_of(good, recipient)
    add(per_agent, HELD, recipient, value, 0.0)
    add(per_agent, PERIOD_HELD, recipient, value, 0.0)
    add(per_agent, BALANCE, recipient, -value, 0.0)
    per_agent[COUNT, recipient] += 1
    per_agent[PERIOD_COUNT, recipient] += 1
    scalars[GIVEN] += 1
    scalars[MARKET_LARGEST] = max(scalars[MARKET_LARGEST], value)
    per_agent[SERVED, recipient] = scalars[GIVEN]


@step
def record_open(table: BundleTable, offers: Offers, row: int, candidates: Ints) -> None:
    """In a market that tracks goods: count the open ones, and keep what a credit will need."""
    if not len(offers.candidate_bits):
        return
    if len(candidates):
        table.per_agent[OPEN, offers.recipients[row]] += 1
    for agent in candidates:
        offers.candidate_bits[row, agent >> 3] |= 1 << (agent & 7)
    if offers.filters[row, FREES] != NOBODY:
        table.per_agent[OPEN, offers.filters[row, FREES]] -= 1
    elif offers.filters[row, FREES_BACK] != NOBODY:
        table.per_agent[OPEN, offers.recipients[row - offers.filters[row, FREES_BACK]]] -= 1


class PastGood(NamedTuple):
    """A good as it was given: for each candidate of that time, her number, weight and value."""

    numbers: Ints
    weights: Floats
    values: Floats
    recipient: int  # her place among them
    in_this_period: bool


class RosterRule(Rule):
    """An agent's index changes when others are dropped. Her number never does."""

    filters = roster = True
    one_value: ClassVar[bool] = False  # Whether a good is worth the same to all.
    pair_fields: ClassVar[tuple[str, ...]] = ()
    agent_fields = FIELDS
    # The sums that a credited return takes back, apart from the period's.
    credited: ClassVar[tuple[int, ...]] = (HELD, SHARE, TOTAL, BALANCE)

    def __init__(self, terms: Terms, table: BundleTable, plan: bytes) -> None:
        super().__init__(terms, table, plan)
        self.scalars = np.zeros(len(SCALARS))
        self.names_by_number = list(terms.agents)
        self.periods: dict[str, None] = {}
        self._journal: list[tuple[str, str]] = []
        # A restore overwrites these.
        table.per_agent[NUMBER] = np.arange(len(terms.agents))
        for agent, member in enumerate(terms.members or [AgentFields()] * len(terms.agents)):
            self._write_fields(agent, member)

    @property
    def parameters(self) -> Any:
        return self.scalars

    @property
    def period(self) -> str | None:
        return next(reversed(self.periods), None)

    def fields_of(self, agent: int) -> AgentFields:
        weight, status, capacity, limit, tier = self.table.per_agent[
            WEIGHT : TIER + 1, agent
        ].tolist()
        capacity, limit = (None if cap == math.inf else int(cap) for cap in (capacity, limit))
        return AgentFields(
            weight=weight, status=STATUSES[int(status)], capacity=capacity, limit=limit, tier=tier
        )

    def has_left(self, agent: int) -> bool:
        return bool(self.table.per_agent[STATUS, agent] == LEFT)

    def unavailable_reason(self, agent: int) -> str | None:
        """`is_available`, in the words of `why.skipped`."""
        column = self.table.per_agent[:, agent].tolist()
        if column[STATUS] != ACTIVE:
            return STATUSES[int(column[STATUS])]
        if column[OPEN] >= column[CAPACITY]:
            return "at_capacity"
        return "at_limit" if column[PERIOD_COUNT] >= column[LIMIT] else None

    def never_refuses(self) -> bool:
        """Whether an active agent has no cap, so that a good without filters has a candidate."""
        per_agent = self.table.per_agent
        uncapped = np.isinf(per_agent[[CAPACITY, LIMIT]]).all(axis=0)
        return bool((uncapped & (per_agent[STATUS] == ACTIVE)).any())

    def join(self, name: str) -> int:
        bundles, per_agent, unsaved = self.table
        bundles = np.pad(bundles, [(0, 1), (0, 0), (0, 1)])
        per_agent = np.pad(per_agent, [(0, 0), (0, 1)])
        per_agent[NUMBER, -1] = len(self.names_by_number)
        self.names_by_number.append(name)
        self._journal.append(("agent", name))
        self.use_table(BundleTable(bundles, per_agent, np.append(unsaved, False)))
        self._write_fields(-1, AgentFields())
        return len(self.agents) - 1

    def set_fields(self, agent: int, fields: AgentFields) -> None:
        leaves = fields.status == "left" and not self.has_left(agent)
        self._write_fields(agent, fields)
        if leaves:
            self.overruled()

    def start_period(self, name: str) -> None:
        """Those who have left and hold nothing open are dropped."""
        self.periods[name] = None
        self._journal.append(("period", name))
        bundles, per_agent, _ = self.table
        per_agent[[PERIOD_HELD, PERIOD_HELD + 1, PERIOD_SHARE, PERIOD_SHARE + 1, PERIOD_COUNT]] = 0
        stay = (per_agent[STATUS] != LEFT) | (per_agent[OPEN] > 0)
        if not stay.all():
            bundles = np.ascontiguousarray(bundles[stay][:, :, stay])
            per_agent = np.ascontiguousarray(per_agent[:, stay])
            self.use_table(
                BundleTable(bundles, per_agent, np.full(stay.sum(), bool(self.pair_fields)))
            )
            self.overruled()

    def use_table(self, table: BundleTable) -> None:
        self.table = table
        self.agents = tuple(self.names_by_number[int(n)] for n in table.per_agent[NUMBER].tolist())

    def credit(self, good: PastGood) -> None:
        """Take back what a good added, which is found by giving it again in an empty table."""
        added = BundleTable.empty(len(good.numbers), self.pair_fields, self.agent_fields)
        added.per_agent[WEIGHT] = good.weights
        added.per_agent[[CAPACITY, LIMIT]] = np.inf
        offers = Offers.one(good.values.tolist(), [], False, good.recipient)
        self.loop.assign(added, self.parameters_for(added, np.zeros(len(SCALARS))), offers)

        per_agent = self.table.per_agent
        still_here = np.isin(good.numbers, per_agent[NUMBER])
        agents = per_agent[NUMBER].searchsorted(good.numbers[still_here])
        for field in (*self.credited, *[PERIOD_HELD, PERIOD_SHARE] * good.in_this_period):
            subtract(
                per_agent, field, agents, added.per_agent[field : field + 2, still_here].copy()
            )
        recipient = per_agent[NUMBER].searchsorted(good.numbers[good.recipient]).item()
        per_agent[COUNT, recipient] -= 1
        per_agent[PERIOD_COUNT, recipient] -= good.in_this_period
        for field in range(0, len(self.pair_fields) - 1, 2):
            amounts = added.bundles[good.recipient, field : field + 2][:, still_here].copy()
            subtract(self.table.bundles[recipient], field, agents, amounts)
            self.table.unsaved[recipient] = True
        self.overruled(-math.fsum(added.per_agent[BALANCE, ~still_here].tolist()))

    def parameters_for(self, table: BundleTable, scalars: Floats) -> Any:
        return scalars

    def overruled(self, dropped_balance: float = 0.0) -> None:
        """Widen the promise by as much as people's decision has put someone behind.

        `dropped_balance` is what a credit took from agents who are no longer on the roster.
        """
        raise NotImplementedError

    def measures_and_guarantees(self) -> dict[str, Any]:
        raise NotImplementedError

    def report(self, final: bool) -> Report:
        per_agent = self.table.per_agent
        # A credit can leave the last of 32 digits behind.
        sums, residue = per_agent[: len(_SUMS)], 1e-28 * min(self.scalars[MARKET_LARGEST], 1e12)
        amounts = np.where(np.abs(sums) > residue, sums, 0.0)
        amounts[HELD] = amounts[HELD].clip(0.0)
        held, least = amounts[HELD], amounts[HELD][per_agent[STATUS] != LEFT].tolist()
        nash = (
            math.exp(math.fsum(map(math.log, least)) / len(least)) if min(least, default=0) else 0
        )
        fields = dict.fromkeys(["ef1", "efx", "mms", "max_envy"]) | {
            "period": self.period,
            "prop1": worst_ratio(held + per_agent[OUTSIDE], amounts[SHARE]),
            "welfare": amount(math.fsum(held.tolist())),
            # The last digits of log and exp differ between machines, and events must not.
            "nash_welfare": amount(float(f"{nash:.12g}")),
        }
        columns = {
            "goods": per_agent[COUNT].copy(),
            "value": held,
            "total": amounts[TOTAL],
            "share": amounts[SHARE],
            "weight": per_agent[WEIGHT].copy(),
            "status": np.array(STATUSES, object)[per_agent[STATUS].astype(int)],
            "open": per_agent[OPEN].copy(),
            "period_goods": per_agent[PERIOD_COUNT].copy(),
            "period_value": amounts[PERIOD_HELD],
            "period_share": amounts[PERIOD_SHARE],
        }
        return Report(fields | self.measures_and_guarantees(), columns)

    def journal(self) -> bytes:
        entries, self._journal = self._journal, []
        return msgspec.json.Encoder().encode_lines(entries) if entries else b""

    def resume(self, journal: bytes) -> None:
        for kind, name in msgspec.json.Decoder(tuple[str, str]).decode_lines(journal):
            if kind == "agent":
                self.names_by_number.append(name)
            else:
                self.periods[name] = None

    def _write_fields(self, agent: int, fields: AgentFields) -> None:
        caps = (math.inf if cap is None else cap for cap in (fields.capacity, fields.limit))
        row = fields.weight, STATUSES.index(fields.status), *caps, fields.tier
        self.table.per_agent[WEIGHT : TIER + 1, agent] = row


def worst_ratio(have: Floats, need: Floats) -> float:
    short = have < need * (1 - 1e-15)
    return float((have[short] / need[short]).min(initial=1.0))


def judged(name: Property, slacks: Floats | float, behind: Iterable[float]) -> Guarantee:
    """A promise that needs no advice, and so is met or violated after every good."""
    holds = bool(np.all(np.asarray(behind) <= slacks * (1 + _ROUNDING)))
    return Guarantee(
        property=name,
        factor=1.0,
        slack=amount(np.max(slacks, initial=0.0)),
        status="met" if holds else "violated",
        detail="" if holds else "the promise was not kept; this is a fault in stream-alloc",
    )
