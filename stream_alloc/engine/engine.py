"""The engine of one partition. This file owns every transition of a market.

    unknown --prediction--> planning --plan--> running --close--> closed

A rule with no plan goes straight to running. Goods and all else on their topic join their market's
queue in every state, and leave it, in order, once the market runs or has closed; so the events do
not depend on which topic was read first. Whoever drives the engine:

1. calls `feed` with each batch, and `work` while `busy`;
2. answers `take_plan_requests` with `accept_plan`;
3. if `over_limit`, reads the predictions to their end and calls `reject_overflow`; if
   `has_cancels`, reads the goods to their end and calls `settle_cancels`; if `congested`,
   feeds no goods for now;
4. commits `drain` and `changed_rows` together with the offsets of all that was fed.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import assert_never

from stream_alloc.codec.batch import Batch
from stream_alloc.codec.block import Goods
from stream_alloc.codec.decode import MarketRecords, Record, decode
from stream_alloc.codec.fallback import GoodStruct
from stream_alloc.engine.census import Census, oldest_of
from stream_alloc.engine.config import MarketConfig, PlanRequest
from stream_alloc.engine.limits import Limits
from stream_alloc.engine.offering import needs_a_roster
from stream_alloc.engine.output import Forward, Output
from stream_alloc.engine.pending import PendingQueues
from stream_alloc.engine.registry import MarketRegistry
from stream_alloc.engine.state.markets import StoredMarket
from stream_alloc.engine.state.rows import Part, Rows, pages_by_market, put
from stream_alloc.events.inputs import (
    EVENT_TYPES,
    Agent,
    Cancel,
    Close,
    Done,
    Period,
    Prediction,
    Return,
    RosterEvent,
)
from stream_alloc.events.outputs import Fairness, Rejected
from stream_alloc.events.refusal import Reason, Refusal
from stream_alloc.text import shown

_REJECTIONS_PER_STRIDE = 5000


class Engine:
    def __init__(
        self,
        limits: Limits | None = None,
        is_ours: Callable[[str], bool] = lambda market: True,
        configure: Callable[[Prediction], MarketConfig] = MarketConfig.of,
    ) -> None:
        self._limits = limits or Limits()
        self._is_ours = is_ours
        self._markets = MarketRegistry(self._limits, configure)
        self._pending = PendingQueues(self._limits)
        self._planning: set[str] = set()
        self._cancels: dict[str, None] = {}
        self._cancel_rows: Rows = {}
        self._output = Output()
        self._noted_unread = False

    @property
    def busy(self) -> bool:
        return not self._planning.issuperset(self._pending.due)

    @property
    def over_limit(self) -> bool:
        return self._pending.over_limit

    @property
    def has_cancels(self) -> bool:
        return bool(self._cancels)

    @property
    def cancels(self) -> list[str]:
        return list(self._cancels)

    @property
    def congested(self) -> bool:
        return self._pending.congested

    @property
    def open_markets(self) -> int:
        return self._markets.open_count

    @property
    def table_bytes(self) -> int:
        return self._markets.size_bytes

    def census(self) -> Census:
        """Call it after `restore` or `changed_rows`."""
        markets, pending = self._markets, self._pending
        return Census(
            markets.open_count,
            len(markets.void),
            pending.count,
            sum(markets.roster_waiting.values()),
            {
                "prediction": pending.oldest_waiting(),
                "plan": pending.oldest_due(),
                "candidate": oldest_of(markets.roster_waiting_since_ms),
            },
        )

    def find_newly_void(self) -> list[Fairness]:
        """The open markets whose advice has just failed. Call it before `changed_rows`."""
        return self._markets.find_newly_void()

    def restore(self, rows: Mapping[bytes, bytes], time_ms: int = 0) -> None:
        """Take up the live rows of a changelog. Raises `StateError`."""
        self._pending.restored_at_ms = time_ms
        for name, pages in pages_by_market(rows).items():
            if pages.pop(Part.CANCEL, None):
                self._cancels[name] = None
            waiting = pages.pop(Part.WAITING, None)
            self._markets.restore(name, pages)
            if waiting:
                self._pending.restore(name, waiting, predicted=name in self._markets)
        self._planning = {request.market for request in self._markets.plan_requests}

    def feed(self, batch: Batch) -> None:
        for records in decode(batch, self._limits.prediction_bytes):
            name, event = records.market, records.event
            if isinstance(event, Refusal):
                self._handle(records)
                continue
            _, topic = EVENT_TYPES["good" if isinstance(event, Goods) else event.type]
            known = name in self._markets
            if not known and not self._is_ours(name):
                self._output.forwards.append(Forward(topic, name, records.envelopes()))
            elif topic == "goods":
                self._pending.add(name, records, predicted=known)
            else:
                self._handle(records)

    def work(self, max_records: int | None = None) -> None:
        """Give each market that can run one stride of its queue, or its share of `max_records`."""
        due = self._pending.due
        names = [name for name in due if name not in self._planning][:max_records]
        for name in names:
            market = self._markets.get(name)
            left = (
                market.running.next_stride()
                if market and market.running
                else _REJECTIONS_PER_STRIDE
            )
            if max_records:
                left = min(left, max_records // len(names))
            while left > 0 and name in due:
                for records in self._pending.take_due(name, left):
                    left -= len(records.positions)
                    self._handle(records)

    def take_plan_requests(self) -> list[PlanRequest]:
        requests, self._markets.plan_requests = self._markets.plan_requests, []
        return requests

    def accept_plan(self, name: str, plan: bytes) -> None:
        if name in self._planning and (market := self._markets.get(name)):
            self._planning.remove(name)
            self._start(market, plan)

    def reject_overflow(self) -> None:
        for taken, limit in self._pending.take_overflow():
            self._refuse_all(taken, "no_prediction", f"the market has no prediction, and {limit}")

    def settle_cancels(self, names: list[str] | None = None) -> None:
        """Carry out these of the `cancels`, or all of them."""
        for name in self.cancels if names is None else names:
            if name in self._cancels:
                self._settle_cancel(name)

    def reject_waiting(self) -> None:
        """The input has ended, so no prediction will come."""
        for name in self._pending.waiting_names():
            self._refuse_waiting(name, "the log ended with no valid prediction for the market")

    def close(self, name: str, event: Close | None = None, headers: bytes | None = None) -> None:
        """Close a running market. Raises `Refusal` if the event was not meant to."""
        market = self._markets.get(name)
        assert market is not None
        assert market.running is not None
        market.running.close(event, headers, self._output)
        self._markets.close(market, self._output.reports[-1].summary)

    def open_names(self) -> list[str]:
        return self._markets.open_names()

    def reject(self, event: Rejected) -> None:
        """Emit a rejection that was made outside the engine."""
        self._output.add_rejection(event)

    def refuse(self, record: Record, refusal: Refusal) -> None:
        """Reject a record that could not be turned into an event."""
        self._output.reject(record, refusal, refusal.market, refusal.good)

    def drain(self) -> Output:
        output, self._output = self._output, Output()
        return output

    def changed_rows(self) -> Rows:
        """The rows that changed since the last call; None deletes a row."""
        rows, self._cancel_rows = self._cancel_rows, {}
        self._markets.save(rows)
        self._pending.save(rows)
        return rows

    def _handle(self, records: MarketRecords) -> None:
        """Use records whose turn has come."""
        match event := records.event:
            case Goods() | Close() | Agent() | Done() | Return() | Period():
                self._use_in_order(records, event)
            case Prediction():
                self._open(event, records)
            case Cancel():
                self._cancel(records)
            case Refusal():
                self._refuse(records, 0, event)
            case _:
                assert_never(event)

    def _use_in_order(self, records: MarketRecords, event: Goods | Close | RosterEvent) -> None:
        market = self._markets.get(records.market)
        if market is None:
            return self._refuse_after_close(records)
        running = market.running
        assert running is not None
        if isinstance(event, Goods):
            self._note_unread_filters(market, event)
            running.assign(records, event, self._output)
        elif isinstance(event, Close):
            try:
                return self.close(records.market, event, records.record(0).headers)
            except Refusal as refusal:
                return self._refuse(records, 0, refusal)
        else:
            running.take(event, records.record(0), self._output)
        if running.unsaved:
            running.unsaved = False
            self._markets.note_change(market)
        return None

    def _note_unread_filters(self, market: StoredMarket, goods: Goods) -> None:
        if not (self._noted_unread or market.config.terms.opted_in) and goods.with_filters:
            self._noted_unread = True
            self._output.notes.append(
                f"eligible, exclude and assign_to are not read in market {shown(market.name)} or "
                "in others that have not opted in; to opt in, give agents as an object, or name "
                "rota or steady"
            )

    def _refuse_after_close(self, records: MarketRecords) -> None:
        """What only a roster takes is `malformed` in any other market, open or closed."""
        for index in range(len(records.positions)):
            refusal = Refusal("market_closed", "the market has closed")
            if not self._markets.closed_with_a_roster(records.market):
                event = records.record(index).decode()
                if isinstance(event, RosterEvent) or (
                    isinstance(event, GoodStruct) and event.values is None
                ):
                    refusal = needs_a_roster(event, opted_in=False)
            self._refuse(records, index, refusal)

    def _open(self, prediction: Prediction, records: MarketRecords) -> None:
        try:
            market = self._markets.add(prediction)
        except Refusal as refusal:
            self._refuse(records, 0, refusal)
            return
        market.opening_headers = records.record(0).headers
        if market.name in self._cancels:
            self._settle_cancel(market.name)
        self._pending.release(market.name)
        if market.config.rule.planned:
            self._planning.add(market.name)
            self._markets.plan_requests.append(PlanRequest(market.name, market.config))
        else:
            self._start(market, b"")

    def _start(self, market: StoredMarket, plan: bytes) -> None:
        self._output.add_fairness(market.start(plan).allocator.report(), market.opening_headers)
        market.opening_headers = None
        self._markets.note_change(market)

    def _cancel(self, records: MarketRecords) -> None:
        name = records.market
        if name in self._markets:
            detail = "the market has been opened, and only a close ends an open market"
            self._refuse_all([records], "invalid_cancel", detail)
            return
        # On Kafka, goods that were sent before the cancel may not have been read yet.
        self._cancels[name] = None
        put(self._cancel_rows, name, Part.CANCEL, 0, b"")
        if records.batch.kind == "log":
            self._settle_cancel(name)

    def _settle_cancel(self, name: str) -> None:
        del self._cancels[name]
        put(self._cancel_rows, name, Part.CANCEL, 0, None)
        self._refuse_waiting(name, "the market was cancelled before any prediction opened it")

    def _refuse_waiting(self, name: str, detail: str) -> None:
        self._refuse_all(self._pending.take_waiting(name), "no_prediction", detail)

    def _refuse_all(self, taken: Iterable[MarketRecords], reason: Reason, detail: str) -> None:
        for records in taken:
            for index in range(len(records.positions)):
                self._refuse(records, index, Refusal(reason, detail))

    def _refuse(self, records: MarketRecords, index: int, refusal: Refusal) -> None:
        event, good = records.event, refusal.good
        if isinstance(event, Goods | Done | Return):
            good = event.ids[index] if isinstance(event, Goods) else event.id
        self._output.reject(records.record(index), refusal, records.market or None, good)
