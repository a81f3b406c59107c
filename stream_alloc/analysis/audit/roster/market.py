"""A second statement of what a roster does. It takes the log's records one at a time.

It works out each record's outcome, and asks `RosterOutputs` for the events that are then due. Only
the recipients come from the run: each must be a candidate, and keep the promise.
"""

from collections import OrderedDict
from collections.abc import Iterable
from typing import NamedTuple

from stream_alloc.analysis.audit import assignments
from stream_alloc.analysis.audit.evidence import (
    AuditFailure,
    InputRecord,
    MarketEvidence,
    wrong_choice,
)
from stream_alloc.analysis.audit.opening import Opening, named, require_rejection
from stream_alloc.analysis.audit.roster.accounts import Member, Offer, RotaAccounts, in_units
from stream_alloc.analysis.audit.roster.outputs import RosterOutputs
from stream_alloc.analysis.audit.roster.reports import RosterReportCheck
from stream_alloc.analysis.audit.roster.steady import SteadyAccounts
from stream_alloc.analysis.audit.roster.waiting import KeptGood, RosterGood, WaitingGoods
from stream_alloc.analysis.audit.storage import IdWindow
from stream_alloc.events import limits
from stream_alloc.events.inputs import Agent, AgentFields, Close, Done, Good, Period, Return
from stream_alloc.events.refusal import Reason, Refusal
from stream_alloc.events.terms import checked_names
from stream_alloc.text import shown


class _OpenGood(NamedTuple):
    good: KeptGood
    holder: Member
    candidates: list[Member]
    weights: list[int]
    period: str | None


def _refused(reason: Reason, agent: str | None = None) -> Refusal:
    refusal = Refusal(reason, "")
    refusal.agent = agent
    return refusal


def _unavailable(member: Member) -> list[str]:
    fields = member.fields
    causes = [] if fields.status == "active" else [str(fields.status)]
    if fields.capacity is not None and member.open >= fields.capacity:
        causes.append("at_capacity")
    if fields.limit is not None and member.period_goods >= fields.limit:
        causes.append("at_limit")
    return causes


def _in_units(good: RosterGood, candidates: list[Member]) -> list[int]:
    if isinstance(good.values, dict):
        return [in_units(good.value_to(member.name)) for member in candidates]
    return [in_units(good.values)] * len(candidates)


class RosterAudit:
    """Its methods raise `AuditFailure`."""

    def __init__(
        self, opening: Opening, market: MarketEvidence, outputs: RosterOutputs, choices: bool
    ) -> None:
        self._terms = terms = opening.terms
        self._algorithm, self._outputs, self._choices = opening.algorithm, outputs, choices
        self._members: dict[str, Member] = {}
        self._ever: set[str] = set()
        self._joined = 0
        for at, name in enumerate(terms.agents):
            self._join(name).set_fields(terms.members[at] if terms.members else AgentFields())
        self._takes_lists = True
        self.accounts = (RotaAccounts if self._algorithm == "rota" else SteadyAccounts)(
            self._members
        )
        self.waiting = WaitingGoods()
        self._open: OrderedDict[str, _OpenGood] = OrderedDict()
        self._open_bytes = 0
        self._sent = market.sent
        self._given = IdWindow(market.storage, terms.id_window)
        self._last_offer = Offer([], [], [])
        self._period: str | None = None
        self._periods: set[str] = set()
        self.closed = False
        self._report()

    def take(self, sent: InputRecord) -> None:
        self._cause = sent
        try:
            if self.closed:
                raise _refused("market_closed")
            match sent.event:
                case Good() as good:
                    self._arrive(sent, good)
                case Done(id=name):
                    self._done(name)
                case Agent() as agent:
                    self._set_agent(agent)
                case Return() as returned:
                    self._return(returned)
                case Period(period=name):
                    self._start_period(name)
                case Close(id=None):
                    self.close()
                case _:
                    raise _refused("malformed")
        except Refusal as refusal:
            self._reject(sent, refusal.reason, refusal.agent)

    def close(self) -> None:
        self.closed = True
        for kept in list(self.waiting.by_id.values()):
            self._reject(self._stop_waiting(kept).sent, "nobody_eligible")
        self._report(final=True)

    # Agents and periods

    def _join(self, name: str) -> Member:
        self._joined += 1
        self._ever.add(name)
        self._members[name] = member = Member(name, self._joined)
        return member

    def _set_agent(self, event: Agent) -> None:
        given = event.model_fields_set & AgentFields.model_fields.keys()
        if event.capacity is not None and not self._terms.track:
            raise _refused("unsupported")
        if (member := self._members.get(event.agent)) is None:
            if len(self._members) >= limits.AGENTS or self._joined >= limits.ROSTER_NAMES:
                raise _refused("too_large")
            checked_names((*self._members, event.agent))
            member, self._takes_lists = self._join(event.agent), False
        had_left = member.has_left
        member.set_fields(member.fields.model_copy(update={f: getattr(event, f) for f in given}))
        if member.has_left and not had_left:
            self.accounts.overruled()
        self._history("agent", agent=event.agent, fields=dict(member.fields))
        self._offer_waiting([member])

    def _start_period(self, name: str) -> None:
        if name in self._periods:
            raise _refused("duplicate_period")
        if len(self._periods) >= limits.ROSTER_NAMES:
            raise _refused("too_large")
        self._report(period_end=True)
        self._period = name
        self._periods.add(name)
        dropped = [m for m in self._members.values() if m.has_left and not m.open]
        for member in dropped:
            del self._members[member.name]
        if dropped:
            self._takes_lists = False
            self.accounts.overruled()
        for member in self._members.values():
            member.period_goods = member.period_held = member.period_share = 0
        self._history("period", period=name)
        self._offer_waiting(self._members.values())

    def _assignee(self, name: str | None) -> Member | None:
        if name is None:
            return None
        if name not in self._members or self._members[name].has_left:
            raise _refused("unknown_agent")
        return self._members[name]

    # Goods

    def _arrive(self, sent: InputRecord, event: Good) -> None:
        if held := self._open.get(event.id):
            raise _refused("duplicate_good", held.holder.name)
        if (earlier := self._given.find(event.id)) or event.id in self.waiting.by_id:
            raise _refused("duplicate_good", *earlier or ())
        good = RosterGood(sent, event, self._values(event))
        assignments.check_filters(event, self._ever)
        self._offer(good, self._assignee(event.assign_to))

    def _values(self, event: Good) -> float | dict[str, float]:
        values = event.values
        if values is None:
            return 1.0
        if isinstance(values, list):
            if not self._takes_lists or len(values) != len(self._members):
                raise _refused("invalid_value")
            values = dict(zip(self._members, values, strict=True))
        if not isinstance(values, dict):
            return values
        if not self._ever.issuperset(values):
            raise _refused("unknown_agent")
        if self._algorithm != "rota":
            return values
        distinct = {value for name, value in values.items() if name in self._members}
        if len(distinct) > 1:
            raise _refused("invalid_value")
        return max(distinct, default=0.0)

    def _restored(self, kept: KeptGood) -> RosterGood:
        sent = self._sent[kept.position]
        assert isinstance(sent.event, Good)
        values = sent.event.values if kept.value is None else kept.value
        if isinstance(values, list):
            # A list was taken only while the agents were those of the prediction.
            values = dict(zip(self._terms.agents, values, strict=True))
        return RosterGood(sent, sent.event, values, kept.returned_by)

    def _stop_waiting(self, kept: KeptGood) -> RosterGood:
        good = self._restored(kept)
        self.waiting.remove(good)
        return good

    def _allowed(self, good: RosterGood) -> Iterable[Member]:
        members, barred = self._members, good.barred
        if good.event.eligible is None:
            return (
                [m for m in members.values() if m.name not in barred]
                if barred
                else members.values()
            )
        names = (set(good.event.eligible) - barred) & members.keys()
        return sorted((members[name] for name in names), key=lambda member: member.number)

    def _candidates(self, good: RosterGood, assignee: Member | None) -> list[Member]:
        available = [member for member in self._allowed(good) if not _unavailable(member)]
        tier = min((member.fields.tier for member in available), default=0)
        candidates = [member for member in available if member.fields.tier == tier]
        if assignee is None or assignee in candidates:
            return candidates
        return sorted([*candidates, assignee], key=lambda member: member.number)

    def _offer(self, good: RosterGood, assignee: Member | None) -> None:
        terms, waiting = self._terms, self.waiting
        most = limits.DEFAULT_ROSTER_GOODS if terms.max_waiting is None else terms.max_waiting
        if candidates := self._candidates(good, assignee):
            self._offer_waiting(self._assign(good, candidates, assignee))
        elif (
            terms.when_nobody == "reject"
            or len(waiting.by_id) >= most
            or waiting.size_bytes + good.sent.size > limits.ROSTER_GOODS_BYTES
            or (good.returned_by and all(member.has_left for member in self._allowed(good)))
        ):
            self._reject(good.sent, "nobody_eligible")
        else:
            waiting.add(good)
            self._history("waiting", good=good.event.id)

    def _offer_waiting(self, changed: Iterable[Member]) -> None:
        """No good waits while it has a candidate, so only these agents can have become one."""
        members = set(changed)
        while self.waiting.by_id:
            names = [member.name for member in members if not _unavailable(member)]
            if not names or (kept := self.waiting.oldest_for(names)) is None:
                return
            good = self._stop_waiting(kept)
            members.update(self._assign(good, self._candidates(good, None), None))

    def _assign(
        self, good: RosterGood, candidates: list[Member], assignee: Member | None
    ) -> list[Member]:
        """Gives those whose goods are done to make room for this one."""
        name, accounts, terms = good.event.id, self.accounts, self._terms
        place, event = self._outputs.assignment(accounts.seq + 1, good.sent, name)
        recipient = self._members.get(event.agent)
        if assignee and recipient is not assignee:
            problem = (
                f"assign_to names {shown(assignee.name)}, and the good goes to {shown(event.agent)}"
            )
            raise AuditFailure.at(place, event.market, event.seq, problem)
        if recipient is None or recipient not in candidates:
            causes = self._causes(good, recipient) if recipient else []
            raise assignments.no_candidate(place, event, causes)
        assignments.check_value(place, event, good.value_to(event.agent))
        assignments.check_meta(place, event, good.sent, terms)
        if terms.explain:
            names = dict.fromkeys(member.name for member in candidates)
            others = (member for member in self._members.values() if member.name not in names)
            skipped = {member.name: self._causes(good, member) for member in others}
            assignments.check_why(place, event, names, skipped, assignee is not None)

        offer = Offer(candidates, [m.weight for m in candidates], _in_units(good, candidates))
        accounts.add_shares(offer)
        if (
            self._choices
            and not assignee
            and len(candidates) > 1
            and (better := accounts.prefers(offer, recipient))
        ):
            raise wrong_choice(place, event, self._algorithm, better.name)
        accounts.give(offer, recipient)
        if assignee:
            accounts.overruled()
        if broken := accounts.broken(candidates, recipient):
            raise AuditFailure.at(place, event.market, event.seq, broken)

        self._given.remember(name, recipient.name)
        if terms.track:
            # Most goods have the candidates and weights of the one before, and share its lists.
            if offer[:2] != self._last_offer[:2]:
                self._last_offer = offer
            self._open[name] = _OpenGood(
                good.kept(), recipient, *self._last_offer[:2], self._period
            )
            self._open_bytes += good.sent.size
            recipient.open += 1
        if accounts.seq % terms.report_every == 0:
            self._report()
        freed = []
        while len(self._open) > terms.track or self._open_bytes > limits.ROSTER_GOODS_BYTES:
            oldest = next(iter(self._open))
            freed.append(self._release(oldest).holder)
            self._history("done", good=oldest, agent=freed[-1].name, reason="track")
        return freed

    def _causes(self, good: RosterGood, member: Member) -> list[str]:
        """Why she is no candidate, in the words of `why.skipped`."""
        returned = ["returned_it"] if member.name in good.returned_by else []
        causes = assignments.filtered_out(good.event, member.name) + returned + _unavailable(member)
        return causes or ["higher_tier"]

    def _release(self, name: str) -> _OpenGood:
        held = self._open.pop(name)
        self._open_bytes -= held.good.size
        held.holder.open -= 1
        return held

    def _done(self, name: str) -> None:
        if kept := self.waiting.by_id.get(name):
            self._stop_waiting(kept)
            self._given.remember(name, None)
            self._history("done", good=name)
        elif name in self._open:
            holder = self._release(name).holder
            self._history("done", good=name, agent=holder.name)
            self._offer_waiting([holder])
        else:
            raise _refused("not_held")

    def _return(self, event: Return) -> None:
        if event.id not in self._open or self._open[event.id].holder.name != event.agent:
            raise _refused("not_held")
        if event.assign_to == event.agent or (event.assign_to is not None and not event.reassign):
            raise _refused("malformed")
        assignee = self._assignee(event.assign_to)
        kept, holder, candidates, weights, period = self._release(event.id)
        good = self._restored(kept)
        if event.credit:
            offer = Offer(candidates, weights, _in_units(good, candidates))
            self.accounts.credit(offer, holder, this_period=period == self._period)
        self._history("returned", good=event.id, agent=event.agent, credit=event.credit)
        self._offer_waiting([holder])
        if event.reassign:
            self._offer(good._replace(returned_by=good.returned_by | {event.agent}), assignee)

    # What is due

    def _reject(self, sent: InputRecord, reason: str, holder: str | None = None) -> None:
        rejections = self._outputs.rejections
        require_rejection(rejections, sent.place, sent.raw, [reason], named(sent), holder)

    def _history(self, kind: str, **fields: object) -> None:
        self._outputs.history(self._cause, kind, self.accounts.seq, **fields)

    def _report(self, final: bool = False, period_end: bool = False) -> None:
        place, event = self._outputs.report(self.accounts.seq, final, period_end)
        check = RosterReportCheck(place, event, self.accounts)
        check.same("algorithm", event.algorithm, self._algorithm)
        check.same("period", event.period, self._period)
        check.run()
