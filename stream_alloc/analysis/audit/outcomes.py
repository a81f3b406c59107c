"""Checking that every input of a market has the one outcome that is due to it."""

from collections.abc import Iterator, Sequence
from typing import IO, NamedTuple

from stream_alloc.analysis.audit.allocation import Allocation, GivenGood
from stream_alloc.analysis.audit.assignments import (
    check_filters,
    check_meta,
    check_value,
    check_why,
    filtered_out,
    no_candidate,
)
from stream_alloc.analysis.audit.catalogue import FILTERING_RULES
from stream_alloc.analysis.audit.evidence import (
    AuditFailure,
    InputRecord,
    MarketEvidence,
)
from stream_alloc.analysis.audit.opening import Opening, named, require_rejection
from stream_alloc.analysis.audit.rejections import UnclaimedRejections
from stream_alloc.analysis.audit.storage import IdWindow
from stream_alloc.events.inputs import Close, Good
from stream_alloc.events.outputs import Assignment
from stream_alloc.events.refusal import Refusal
from stream_alloc.events.terms import Terms
from stream_alloc.events.values import row_of
from stream_alloc.text import shown


class CheckedAllocation(NamedTuple):
    """`closed` is by a close in the log.

    `given` ends early at the first assignment that is wrong, which is then the `fault`.
    """

    terms: Terms
    algorithm: str
    given: Allocation
    closed: bool
    fault: AuditFailure | None


class _AcceptedGood(NamedTuple):
    sent: InputRecord
    row: list[float]
    candidates: Sequence[int]


def check_outcomes(
    market: MarketEvidence, opening: Opening, rejections: UnclaimedRejections, file: IO[bytes]
) -> CheckedAllocation:
    """For a market with no roster. Its goods are kept in `file`."""
    terms = opening.terms
    for place, entry in market.history:
        raise AuditFailure(place, f"market {shown(entry.market)} has no roster, and so no history")
    index = {agent: position for position, agent in enumerate(terms.agents)}
    goods = _Goods(opening, index, IdWindow(market.storage, terms.id_window), rejections)
    given, assignments = Allocation(len(index), file), iter(market.assignments)
    fault, out_of_step = None, None
    # Past a wrong assignment the rejections are still checked, as a false one may be its cause.
    for seq, good in enumerate(goods.accepted(), start=1):
        assert isinstance(good.sent.event, Good)
        name = good.sent.event.id
        place, event = next(assignments, ("", None))
        goods.window.add(name, event.agent if event and event.good == name else None)
        if fault or out_of_step:
            continue
        if event is None or (event.seq, event.good) != (seq, name):
            out_of_step = good.sent
            continue
        try:
            recipient = _recipient(place, event, good, terms, index)
        except AuditFailure as found:
            fault = found
        else:
            given.append(GivenGood(good.row, good.candidates, recipient))
    if fault is None and (out_of_step or len(market.assignments) > given.goods):
        fault = _out_of_step(market, given.goods + 1, out_of_step, rejections)
    return CheckedAllocation(terms, opening.algorithm, given, goods.closed, fault)


class _Goods:
    """Whoever reads `accepted` adds each good to `window` before asking for the next."""

    def __init__(
        self,
        opening: Opening,
        index: dict[str, int],
        window: IdWindow,
        rejections: UnclaimedRejections,
    ) -> None:
        self._opening, self._index, self._rejections = opening, index, rejections
        self.window = window
        self.closed = False

    def accepted(self) -> Iterator[_AcceptedGood]:
        """Every other record must have its rejection."""
        for sent in self._opening.queue:
            event, holder = sent.event, None
            if self.closed:
                reason = "market_closed"
            elif isinstance(event, Close):
                self.closed = True
                continue
            elif not isinstance(event, Good):
                reason = "unsupported" if self._opening.terms.opted_in else "malformed"
            else:
                try:
                    row, candidates = _laid_out(event, self._opening, self._index)
                except Refusal as refusal:
                    reason = refusal.reason
                else:
                    if earlier := self.window.find(event.id):
                        reason, (holder,) = "duplicate_good", earlier
                    elif not candidates:
                        reason = "nobody_eligible"
                    else:
                        yield _AcceptedGood(sent, row, candidates)
                        continue
            require_rejection(self._rejections, sent.place, sent.raw, [reason], named(sent), holder)


def _laid_out(
    good: Good, opening: Opening, index: dict[str, int]
) -> tuple[list[float], Sequence[int]]:
    """Its values, with 0 for those who are no candidates, and its candidates. Raises `Refusal`."""
    if good.values is None:
        raise Refusal("malformed", "values is missing")
    row = row_of(good.values, index)
    if not opening.terms.opted_in:
        return row, range(len(row))
    check_filters(good, index)
    filtered = good.eligible is not None or good.exclude is not None
    if good.assign_to is not None or (filtered and opening.algorithm not in FILTERING_RULES):
        raise Refusal("unsupported", "the rule cannot honour it")
    allowed = set(index if good.eligible is None else good.eligible).difference(good.exclude or ())
    if len(allowed) == len(index):
        return row, range(len(row))
    row = [value if name in allowed else 0.0 for name, value in zip(index, row, strict=True)]
    return row, sorted(index[name] for name in allowed)


def _recipient(
    place: str, event: Assignment, good: _AcceptedGood, terms: Terms, index: dict[str, int]
) -> int:
    sent, recipient = good.sent.event, index.get(event.agent)
    assert isinstance(sent, Good)
    if recipient is None:
        raise no_candidate(place, event, ())
    if recipient not in good.candidates:
        raise no_candidate(place, event, filtered_out(sent, event.agent))
    check_value(place, event, good.row[recipient])
    check_meta(place, event, good.sent, terms)
    if terms.explain:
        filtered = len(good.candidates) < len(index)
        causes = {name: filtered_out(sent, name) for name in index if filtered}
        skipped = {name: found for name, found in causes.items() if found}
        check_why(place, event, [name for name in index if name not in skipped], skipped, False)
    return recipient


def _out_of_step(
    market: MarketEvidence, seq: int, due: InputRecord | None, rejections: UnclaimedRejections
) -> AuditFailure:
    """Why assignment number `seq` is not that of the good that is due."""
    assignments = market.assignments
    following = next(assignments.between(seq - 1, seq), None)
    due_id = due.event.id if due and isinstance(due.event, Good) else None
    if following and following[1].good != due_id:
        for place, first in assignments.between(0, seq - 1):
            if first.good == following[1].good:
                return AuditFailure(
                    following[0], f"good {shown(first.good)} is assigned twice; first at {place}"
                )
    later = assignments.between(seq - 1, len(assignments))
    if due and all(assignment.good != due_id for _, assignment in later):
        for place, rejected in rejections.unclaimed(due.raw):
            return AuditFailure(place, f"{named(due)} is valid, yet rejected as {rejected.reason}")
        return AuditFailure(due.place, f"{named(due)} has no outcome; seq {seq} should assign it")
    assert following is not None
    place, found = following
    if not any(isinstance(s.event, Good) and s.event.id == found.good for s in market.sent):
        return AuditFailure(place, f"good {shown(found.good)} is assigned, but is not in the log")
    if due is None:
        return AuditFailure(
            place, f"good {shown(found.good)} is assigned, and is also to be rejected"
        )
    if found.seq != seq:
        return AuditFailure(
            place, f"seq is {found.seq} where {seq} is due in market {shown(found.market)}"
        )
    return AuditFailure(
        place,
        f"seq {seq} assigns good {shown(found.good)}, but {named(due)} comes first in the log; "
        "if the goods were spread over partitions, pass --any-order",
    )
