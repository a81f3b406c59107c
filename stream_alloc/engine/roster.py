"""A market with a roster. This file owns every transition of one of its goods.

    arrives --no candidate--> waiting --a candidate--> open --done--> gone
       '---------------a candidate--------------------^  '--return--> arrives again, or gone

No good that waits has a candidate: every event that could make one ends with `_offer_waiting`.
A good is open only if the market tracks goods; otherwise it is gone once it is assigned.
"""

import heapq
from collections.abc import Collection, Iterable
from itertools import chain, compress, repeat
from typing import Any, assert_never

import msgspec
import numpy as np

from stream_alloc.algorithms.roster import NUMBER, OPEN, SCALARS, WEIGHT, PastGood, RosterRule
from stream_alloc.codec.batch import Batch
from stream_alloc.codec.block import Goods
from stream_alloc.codec.byte_column import NULL, ByteColumn
from stream_alloc.codec.decode import Record
from stream_alloc.codec.fallback import GoodStruct
from stream_alloc.codec.offers import ASSIGN_TO, FREES, FREES_BACK, IS_DONE, NOBODY, Offers
from stream_alloc.engine.config import MarketConfig
from stream_alloc.engine.ids import Holder, hash_ids
from stream_alloc.engine.output import Output
from stream_alloc.engine.roster_goods import OpenGood, OpenGoods, WaitingGoods
from stream_alloc.engine.running import RunningMarket
from stream_alloc.engine.state.rows import Pages, Part, Rows, refuse_unknown
from stream_alloc.events import limits
from stream_alloc.events.inputs import Agent, AgentFields, Close, Done, Period, Return, RosterEvent
from stream_alloc.events.refusal import Refusal
from stream_alloc.events.terms import checked_names
from stream_alloc.jit import Ints
from stream_alloc.text import shortened, shown

_encode, _encode_lines = msgspec.json.encode, msgspec.json.Encoder().encode_lines
# Never added to. Empty ones of its own would take a quarter of a small market's memory.
_NONE_WAITING, _NONE_OPEN = WaitingGoods(), OpenGoods()


class _DoneEvent(msgspec.Struct, tag="done", omit_defaults=True, gc=False):
    market: str
    seq: int
    good: str
    agent: str
    reason: str | None = None


class RosterMarket(RunningMarket):
    __slots__ = ("_weights", "_weights_number", "open", "rule", "waiting")

    def __init__(self, name: str, config: MarketConfig, plan: bytes) -> None:
        self.waiting = _NONE_WAITING
        self.open = OpenGoods() if config.terms.track else _NONE_OPEN
        self._weights, self._weights_number = b"", 0
        super().__init__(name, config, plan)

    # Stored state

    def scalars(self) -> dict[str, float]:
        return dict(zip(SCALARS, self.rule.scalars.tolist(), strict=True)) | {
            "weights_number": self._weights_number,
            "waited": self.waiting.count_ever,
            "waiting": len(self.waiting.by_id),
            "open": len(self.open.by_id),
        }

    def save(self, rows: Rows) -> None:
        if self.waiting is not _NONE_WAITING:
            self.waiting.save(self.allocator.market, rows)
        if self.open is not _NONE_OPEN:
            self.open.save(self.allocator.market, rows)

    def restore(self, scalars: dict[str, float], pages: Pages) -> None:
        """After the rule's table and journal."""
        refuse_unknown("the roster's numbers", scalars, self.scalars())
        self.rule.scalars[:] = [scalars[name] for name in SCALARS]
        self._learn_agents()
        self._weights_number = int(scalars["weights_number"])
        if scalars["waited"]:
            self.waiting = WaitingGoods()
            self.waiting.restore(pages.get(Part.UNASSIGNED, {}), int(scalars["waited"]))
        if self.allocator.terms.track:
            self.open.restore(pages.get(Part.OPEN, {}), pages.get(Part.WEIGHTS, {}))
        if (len(self.waiting.by_id), len(self.open.by_id)) != (scalars["waiting"], scalars["open"]):
            raise ValueError("the stored goods are not as many as the head says")

    # The agents

    def _learn_agents(self) -> None:
        super()._learn_agents()
        assert isinstance(self.allocator.rule, RosterRule)
        self.rule = self.allocator.rule
        self._learn_weights()

    def _learn_weights(self) -> None:
        weights = self.rule.table.per_agent[[NUMBER, WEIGHT]].tobytes()
        self._weights_number += weights != self._weights
        self._weights = weights

    def _numbers(self, agents: Ints) -> Ints:
        if len(self.rule.agents) == len(self.rule.names_by_number):
            return agents  # Nobody has been dropped.
        return np.array(self.rule.table.per_agent[NUMBER, agents], np.int64)

    def _name_of(self, number: int) -> str:
        return self.rule.names_by_number[number]

    # Events

    def use(self, event: GoodStruct | RosterEvent, record: Record, output: Output) -> None:
        match event:
            case GoodStruct():
                self._offer(event, self.checked(event), record, (), output)
            case Agent():
                self._set_agent(event, record, output)
            case Done():
                self._done(event.id, record, output)
            case Return():
                self._return(event, record, output)
            case Period():
                self._start_period(event.period, record, output)
            case _:
                assert_never(event)
        self.unsaved = True

    def close(self, event: Close | None, headers: bytes | None, output: Output) -> None:
        if event is not None and event.id is not None:
            detail = 'a close ends the whole market, and has no id; to finish one good, send "done"'
            raise Refusal("malformed", detail)
        for waiting in list(self.waiting.by_id.values()):
            self.waiting.remove(waiting)
            refusal = Refusal(
                "nobody_eligible", "the market closed while it waited for a candidate"
            )
            output.reject(
                Record.of_envelope(waiting.envelope), refusal, waiting.good.market, waiting.good.id
            )
        super().close(event, headers, output)
        self.open.remove(list(self.open.by_id))

    def checked(self, good: GoodStruct) -> Offers:
        # A retry learns where its good is, even if the roster would no longer take such a good.
        self._refuse_repeat(good.id)
        return self.reader.offers(good)

    def _refuse_repeat(self, name: str) -> None:
        if name in self.waiting.by_id or name in self.open.by_id:
            held = self.open.by_id.get(name)
            state = "is open" if held else "already waits for a candidate"
            refusal = Refusal("duplicate_good", f"a good with id {shown(name)} {state}")
            last = Holder(held.holder, False) if held else self.ids.holder(hash_ids([name]))
            refusal.agent = self._name_of(last.number) if last and last.number != NOBODY else None
            refusal.place = "held" if held else "waiting"
            raise refusal
        super()._refuse_repeat(name)

    def _set_agent(self, event: Agent, record: Record, output: Output) -> None:
        rule, agent = self.rule, self.reader.index.get(event.agent)
        changes = event.model_dump(include=event.model_fields_set & AgentFields.model_fields.keys())
        if changes.get("capacity") is not None and not self.reader.form.tracked:
            raise Refusal("unsupported", "capacity needs options.track, which is 0 in this market")
        if agent is None:
            if (
                len(rule.agents) >= limits.AGENTS
                or len(rule.names_by_number) >= limits.ROSTER_NAMES
            ):
                raise Refusal(
                    "too_large",
                    f"agent would be one too many: a roster has at most {limits.AGENTS:,} at a "
                    f"time, and {limits.ROSTER_NAMES:,} in its life",
                )
            checked_names((*rule.agents, event.agent))
            agent = rule.join(event.agent)
            self._learn_agents()
        fields = rule.fields_of(agent).model_copy(update=changes)
        rule.set_fields(agent, fields)
        self._learn_weights()
        self._note("agent", None, event.agent, record, output, fields=fields.model_dump())
        self._offer_waiting([agent], output)

    def _done(self, name: str, record: Record, output: Output) -> None:
        if waiting := self.waiting.by_id.get(name):
            self.waiting.remove(waiting)
            self.ids.give_up(hash_ids([name]))
            self._note("done", name, None, record, output)
        else:
            agent = self._release(self._held(name))
            self._note("done", name, self.rule.agents[agent], record, output)
            self._offer_waiting([agent], output)

    def _return(self, event: Return, cause: Record, output: Output) -> None:
        held = self._held(event.id)
        if (holder := self._name_of(held.holder)) != event.agent:
            detail = (
                f"agent is {shown(event.agent)}, but {shortened(holder)} holds {shown(event.id)}"
            )
            raise Refusal("not_held", detail)
        if event.assign_to is not None and (event.assign_to == event.agent or not event.reassign):
            conflict = "names her who returns it" if event.reassign else "needs reassign to be true"
            raise Refusal("malformed", f"assign_to {conflict}")
        next_holder = self.reader.assignee(event.assign_to)

        record = Record.of_envelope(held.envelope)
        good = record.decode()
        assert isinstance(good, GoodStruct)
        if event.credit:
            self.rule.credit(self._as_given(held, good))
        agent = self._release(held)
        if self.ids.holder(hashes := hash_ids([held.id])):
            self.ids.give_up(hashes)
        self._note("returned", event.id, event.agent, cause, output, credit=event.credit)
        self._offer_waiting([agent], output)
        if event.reassign:
            returned_by = tuple(dict.fromkeys([*held.returned_by, event.agent]))
            offers = self.reader.offers_again(good, held.value, returned_by, next_holder)
            try:
                self._offer(good, offers, record, returned_by, output)
            except Refusal as refusal:
                output.reject(record, refusal, good.market, good.id)

    def _start_period(self, name: str, record: Record, output: Output) -> None:
        if name in self.rule.periods:
            raise Refusal("duplicate_period", f"period {shown(name)} has been used in this market")
        if len(self.rule.periods) >= limits.ROSTER_NAMES:
            raise Refusal("too_large", f"period would be one more than {limits.ROSTER_NAMES:,}")
        output.add_fairness(self.allocator.report(period_end=True), record.headers)
        agents = self.rule.agents
        self.rule.start_period(name)
        if self.rule.agents is not agents:
            self._learn_agents()
        self._note("period", None, None, record, output, period=name)
        self._offer_waiting(range(len(self.rule.agents)), output)

    # One good

    def _offer(
        self,
        good: GoodStruct,
        offers: Offers,
        record: Record,
        returned_by: tuple[str, ...],
        output: Output,
    ) -> None:
        """Assign a good or let it wait. Raises `Refusal` if it can do neither."""
        freed = self._hand_over(good, offers, record, returned_by, output)
        if freed is not None:
            return self._offer_waiting(freed, output)
        terms, waiting = self.allocator.terms, self.waiting
        if returned_by and all(map(self.rule.has_left, self.reader.allowed(good, returned_by))):
            cause = "all who may take it have returned it or left"
        elif terms.when_nobody == "reject":
            cause = "options.when_nobody is reject"
        elif len(waiting.by_id) >= (terms.max_waiting or 0):
            cause = f"{len(waiting.by_id):,} goods already wait, which is options.max_waiting"
        elif waiting.size_bytes + len(record.raw or b"") > limits.ROSTER_GOODS_BYTES:
            cause = f"the goods that wait already take {waiting.size_bytes:,} bytes"
        else:
            if waiting is _NONE_WAITING:
                self.waiting = waiting = WaitingGoods()
            waiting.add(good, offers.values.max(initial=0).item(), record, returned_by)
            output.waiting.append(record)
            return self._note("waiting", good.id, None, record, output)
        raise Refusal("nobody_eligible", f"no agent can take it now, and {cause}")

    def _hand_over(
        self,
        good: GoodStruct,
        offers: Offers,
        record: Record,
        returned_by: tuple[str, ...],
        output: Output,
    ) -> list[int] | None:
        """Gives the agents whose goods are done to make room for it; None with no candidate."""
        offers = self._with_bits(offers)
        if not self._give(good, offers, record, output, returned_by):
            return None
        if self.reader.form.tracked:
            (held,) = self._opened(
                [good.id], offers, record.batch, [record.position], [self.allocator.seq]
            )
            held.returned_by = returned_by
            self.open.add([held], self._weights)
        return self._make_room(output)

    def _make_room(self, output: Output) -> list[int]:
        """Finish the oldest open goods past the limits, and return their holders."""
        freed = []
        while (
            len(self.open.by_id) > self.allocator.terms.track
            or self.open.size_bytes > limits.ROSTER_GOODS_BYTES
        ):
            oldest = next(iter(self.open.by_id.values()))
            freed.append(self._release(oldest))
            self._note("done", oldest.id, self.rule.agents[freed[-1]], None, output, reason="track")
        return freed

    def _after_giving(self, offers: Offers) -> None:
        if offers.filters[0, ASSIGN_TO] != NOBODY:
            self.rule.overruled()

    def _offer_waiting(self, agents: Iterable[int], output: Output) -> None:
        """Assign, oldest first, the waiting goods that these agents have become candidates for."""
        if not self.waiting.by_id:
            return
        # Each agent under a number at or below that of her oldest good. No good up to `last` has
        # a candidate.
        queue, last = [(0, agent) for agent in sorted(agents)], -1
        while queue:
            _, agent = heapq.heappop(queue)
            if self.rule.unavailable_reason(agent):
                continue
            if (waiting := self.waiting.oldest_for(self.rule.agents[agent])) is None:
                continue
            if queue and waiting.number > max(queue[0][0], last + 1):
                heapq.heappush(queue, (waiting.number, agent))
                continue
            self.waiting.remove(waiting)
            good, returned_by, last = waiting.good, waiting.returned_by, waiting.number
            offers, record = (
                self.reader.offers_again(good, waiting.value, returned_by),
                Record.of_envelope(waiting.envelope),
            )
            freed = self._hand_over(good, offers, record, returned_by, output)
            assert freed is not None
            heapq.heappush(queue, (0, agent))
            for other in freed:
                heapq.heappush(queue, (0, other))
                last = -1

    def _held(self, name: str) -> OpenGood:
        if held := self.open.by_id.get(name):
            return held
        cause = "it waits, is done, was returned or never came"
        if not self.reader.form.tracked:
            cause = "options.track is 0, so this market remembers no open goods"
        raise Refusal("not_held", f"id {shown(name)} is not held by anyone: {cause}")

    def _release(self, held: OpenGood) -> int:
        self.open.remove([held.id])
        agent = self.reader.index[self._name_of(held.holder)]
        self.rule.table.per_agent[OPEN, agent] -= 1
        return agent

    def _as_given(self, held: OpenGood, good: GoodStruct) -> PastGood:
        all_numbers, weights = np.frombuffer(self.open.weights[held.weights]).reshape(2, -1)
        bits = np.frombuffer(held.candidate_bits, np.uint8)
        candidates = np.unpackbits(bits, bitorder="little").nonzero()[0]
        numbers = all_numbers[candidates].astype(np.int64)
        names = list(map(self._name_of, numbers.tolist()))
        values = np.array(self.reader.values_to(names, good, held.value))
        recipient = numbers.searchsorted(held.holder).item()
        return PastGood(
            numbers, weights[candidates], values, recipient, held.period == len(self.rule.periods)
        )

    def _note(
        self,
        kind: str,
        good: str | None,
        agent: str | None,
        cause: Record | None,
        output: Output,
        **more: Any,
    ) -> None:
        market, seq = self.allocator.market, self.allocator.seq
        event = {"type": kind, "market": market, "seq": seq, "good": good, "agent": agent}
        headers = cause and cause.headers
        output.add_history(market, [_encode(event | more)], [headers] if headers else None)

    # A stretch of a block. It gives what the records would give one by one, and ends before any
    # that could set off more than its own assignment or `done`.

    def _singles(self, goods: Goods, hashes: Ints) -> Collection[int]:
        waiting, held = self.waiting.by_id, self.open.by_id
        if self.allocator.terms.explain or not (waiting or self.reader.form.tracked):
            return super()._singles(goods, hashes)
        rows = np.delete(np.arange(len(goods.ids)), goods.dones)
        ids, repeats = goods.ids, rows[self.ids.possible_repeats(hashes[rows])].tolist()
        return [*repeats, *(at for at in rows.tolist() if ids[at] in held or ids[at] in waiting)]

    def _assign_stretch(
        self, batch: Batch, goods: Goods, offers: Offers, hashes: Ints, output: Output
    ) -> int:
        if not self.reader.form.tracked:
            return super()._assign_stretch(batch, goods, offers, hashes, output)
        if self.open.size_bytes + goods.size_bytes > limits.ROSTER_GOODS_BYTES:
            return 0
        planned, done_rows, done_ids = self._plan_frees(goods.ids, offers)
        if not planned:
            return 0
        offers = self._with_bits(offers.part(0, planned))
        taken = self.rule.assign(offers)
        done_rows = done_rows[: done_rows.searchsorted(taken)]
        done_ids, seq = done_ids[: len(done_rows)], self.allocator.seq
        holders, back = offers.filters[done_rows, FREES], offers.filters[done_rows, FREES_BACK]
        is_new = back != NOBODY
        done_at_once = (done_rows - back)[is_new]
        holders[is_new] = offers.recipients[done_at_once]

        is_good = offers.filters[:taken, IS_DONE] == 0
        seqs, rows = seq + is_good.cumsum(), np.flatnonzero(is_good)
        if len(rows):
            self._emit(batch, goods.select(rows), offers.select(rows), hashes[rows], output)
        if len(staying := np.setdiff1d(rows, done_at_once, assume_unique=True)):
            kept = goods.select(staying)
            opened = self._opened(
                kept.ids, offers.select(staying), batch, kept.rows.tolist(), seqs[staying].tolist()
            )
            self.open.add(opened, self._weights)
        if done_ids:
            self.open.remove(list(compress(done_ids, (~is_new).tolist())))
            evicted = is_good[done_rows]
            if headers := batch.headers_at(goods.rows[done_rows]):
                headers.sizes[evicted] = NULL
            events = map(
                _DoneEvent,
                repeat(self.allocator.market),
                seqs[done_rows].tolist(),
                done_ids,
                map(self.rule.agents.__getitem__, holders.tolist()),
                map((None, "track").__getitem__, evicted.tolist()),
            )
            lines = ByteColumn.of_lines(_encode_lines(list(events)))
            among = (seqs[done_rows] - seq).tolist() if len(rows) else None
            output.add_history(self.allocator.market, lines, headers, among)
            self.unsaved = True
        if len(rows):
            self._report_if_due(output)
            self._offer_waiting(self._make_room(output), output)
        return taken

    def _plan_frees(self, ids: list[str], offers: Offers) -> tuple[int, Ints, list[str]]:
        """Tell the loop whose place each row frees. Gives how many rows can be taken so, the rows
        at which a good is done, and its id: a `done`'s own, or the oldest when `track` is full."""
        held, is_done = self.open.by_id, offers.filters[:, IS_DONE]
        good_rows = np.flatnonzero(is_done == 0).tolist()
        new_rows = dict(zip(map(ids.__getitem__, good_rows), good_rows, strict=True))
        past_track = (1 - 2 * is_done).cumsum() + len(held) - self.allocator.terms.track
        evicts = np.maximum.accumulate(np.maximum(past_track, 0))
        evicts[1:] = evicts[1:] > evicts[:-1]
        planned = len(ids)
        if len(good_rows) >= self._until_report():
            # The report comes before the `done` that its last good may cause.
            planned = good_rows[self._until_report() - 1] + 1
            evicts[planned - 1] = 0

        rows = np.flatnonzero((is_done | evicts)[:planned])
        names = list(map(ids.__getitem__, rows.tolist()))
        if evicts[:planned].any():
            gone: set[str] = set()
            oldest = (name for name in chain(held, new_rows) if name not in gone)
            for at, evicting in enumerate(evicts[rows].tolist()):
                names[at] = next(oldest, "") if evicting else names[at]
                gone.add(names[at])

        numbers = np.array([NOBODY if g is None else g.holder for g in map(held.get, names)], int)
        was_open, holders = (
            numbers != NOBODY,
            self.rule.table.per_agent[NUMBER].searchsorted(numbers),
        )
        back = rows - np.fromiter(map(new_rows.get, names, repeat(planned)), np.int64, len(rows))
        # A stretch that ended early has left its plan in these rows.
        offers.filters[:, FREES] = offers.filters[:, FREES_BACK] = NOBODY
        offers.filters[rows, FREES] = np.where(was_open, holders, NOBODY)
        offers.filters[rows, FREES_BACK] = np.where(was_open, NOBODY, back)

        stops = ~was_open & (back < 0)
        if len(set(names)) < len(names):
            first: dict[str, int] = {}
            stops |= [first.setdefault(name, at) < at for at, name in enumerate(names)]
        # Whoever gets a good in this stretch was a candidate, so no good waits for her.
        for holder in set(holders[was_open].tolist()) if self.waiting.by_id else ():
            if self.waiting.oldest_for(self.rule.agents[holder]):
                stops |= was_open & (holders == holder)
        return int(rows[stops].min(initial=planned)), rows, names

    def _with_bits(self, offers: Offers) -> Offers:
        if not self.reader.form.tracked:
            return offers
        bits = np.zeros((len(offers.values), len(self.rule.agents) // 8 + 1), np.uint8)
        return offers._replace(candidate_bits=bits)

    def _opened(
        self, ids: list[str], offers: Offers, batch: Batch, positions: list[int], seqs: list[int]
    ) -> list[OpenGood]:
        """The goods that the loop has just assigned, as open goods."""
        recipients, width = offers.recipients, offers.candidate_bits.shape[1]
        columns = np.minimum(recipients, offers.values.shape[1] - 1)
        bits = offers.candidate_bits.tobytes()
        opened = map(
            OpenGood,
            ids,
            seqs,
            self._numbers(recipients).tolist(),
            offers.values[np.arange(len(ids)), columns].tolist(),
            repeat(len(self.rule.periods)),
            repeat(self._weights_number),
            [bits[at : at + width] for at in range(0, len(bits), width)],
            batch.envelopes(positions, originals=False),
            batch.sizes(positions),
        )
        return list(opened)
