"""The events that users get back."""

import base64
import codecs
from collections.abc import Sequence
from typing import Annotated, Any, Literal

import msgspec
from pydantic import BaseModel, ConfigDict, Field, WithJsonSchema

from stream_alloc.events import limits
from stream_alloc.events.inputs import AgentFields, AgentStatus
from stream_alloc.events.refusal import Place, Reason, Refusal

Amount = Annotated[int | float, WithJsonSchema({"type": "number"})]
Ratio = Annotated[float, Field(ge=0, le=1)]
Property = Literal["ef1", "efx", "prop1", "mms", "mxs", "rrs", "floor", "envy", "share"]
Status = Literal["pending", "met", "void", "violated"]


def amount(number: float) -> int | float:
    """A value as events spell it: whole numbers that go in come out whole."""
    number = float(number)
    return int(number) if number.is_integer() and abs(number) < limits.EXACT_BELOW else number


def _left_out_if_none(description: str) -> Any:
    return Field(default=None, exclude_if=lambda held: held is None, description=description)


class _Event(BaseModel):
    model_config = ConfigDict(json_schema_serialization_defaults_required=True)


class Why(BaseModel):
    """Why a good went to its recipient."""

    reason: str = Field(description="A code.")
    text: str = Field(description="The same as a sentence.")
    candidates: list[str]
    runner_up: str | None = Field(description="Who would have been next.")
    skipped: dict[str, str] = Field(description="For each other agent, why she was no candidate.")


class Assignment(_Event):
    """A good has gone to an agent."""

    type: Literal["assignment"] = "assignment"
    market: str
    seq: int = Field(ge=1, description="Counts from 1, without gaps, in each market.")
    good: str
    agent: str
    value: Amount = Field(description="What the good is worth to that agent.")
    why: Why | None = _left_out_if_none("With `options.explain`.")
    meta: Any = _left_out_if_none("The good's own, in a market that opted in.")
    meta_left_off: str | None = _left_out_if_none("Why the good's `meta` is not here.")


class History(_Event):
    """Something that happened in a roster, other than an assignment."""

    type: Literal["waiting", "done", "returned", "agent", "period"]
    market: str
    seq: int = Field(ge=0, description="That of the last assignment before it.")
    good: str | None
    agent: str | None
    reason: Literal["track"] | None = _left_out_if_none("For a `done` that nobody sent.")
    credit: bool | None = _left_out_if_none("Whether a returned good left the accounts.")
    period: str | None = _left_out_if_none("The period that starts.")
    fields: AgentFields | None = _left_out_if_none("The agent's fields, after the change.")


class AgentRow(BaseModel):
    """What one agent holds."""

    goods: int
    value: Amount = Field(description="Her value for her own bundle.")
    total: Amount = Field(description="Her value for all the goods so far.")
    floor: Amount | None = _left_out_if_none("Under `picking`: the value that the plan gives her.")
    error: Amount | None = _left_out_if_none("Under `picking`: how far off her forecast has been.")
    epsilon: Amount | None = _left_out_if_none("Under `picking`: that error, as a part of a share.")
    share: Amount | None = _left_out_if_none("With weights or a roster: her fair share so far.")
    weight: Amount | None = _left_out_if_none("With weights or a roster: her weight.")
    status: AgentStatus | None = _left_out_if_none("In a roster: whether she is there.")
    open: int | None = _left_out_if_none("In a roster: her goods that are not yet done.")
    period_goods: int | None = _left_out_if_none("In a roster: `goods`, in this period.")
    period_value: Amount | None = _left_out_if_none("In a roster: `value`, in this period.")
    period_share: Amount | None = _left_out_if_none("In a roster: `share`, in this period.")


class Guarantee(_Event):
    """One promise of the market's rule, and how it stands."""

    property: Property
    factor: Ratio = Field(description="The part of the property that the worst agent is promised.")
    slack: Amount = Field(description="The value by which the worst agent may fall short of that.")
    status: Status
    detail: str = ""


class Fairness(_Event):
    """How fair a market is: when it opens, every `report_every` goods, and when it closes."""

    type: Literal["fairness"] = "fairness"
    market: str
    seq: int = Field(ge=0, description="The number of goods assigned so far.")
    final: bool
    algorithm: str
    reason: str | None = _left_out_if_none("In the first event: why this algorithm runs.")
    period: str | None = _left_out_if_none("In a roster: the period, if it has a name.")
    period_end: bool | None = _left_out_if_none("True in the event that ends a period.")
    ef1: Ratio | None
    efx: Ratio | None
    prop1: Ratio
    mms: Ratio | None = Field(description="A proven lower bound on the ratio.")
    max_envy: Amount | None
    welfare: Amount
    nash_welfare: Amount
    agents: dict[str, AgentRow]
    guarantees: list[Guarantee]


class TopicSource(BaseModel):
    """A record's place in Kafka."""

    topic: str
    partition: int
    offset: int
    last_offset: int | None = _left_out_if_none("The last of a run that expired or is unreadable.")


class FileSource(BaseModel):
    """A record's place in a recorded log."""

    file: str
    line: int


Source = TopicSource | FileSource


class Base64(BaseModel):
    """Bytes that are not UTF-8."""

    base64: str


TextOrBytes = str | Base64 | None


class Rejected(_Event):
    """An input that was not used, with its bytes, so that it can be mended and sent again."""

    type: Literal["rejected"] = "rejected"
    market: str | None
    good: str | None
    agent: str | None = _left_out_if_none("With `duplicate_good`: who was last given that id.")
    place: Place | None = _left_out_if_none("With `duplicate_good`: where that good is now.")
    reason: Reason
    detail: str
    source: Source
    raw: str | None = Field(description="The record; null if it had no value, or has expired.")
    raw_encoding: Literal["utf-8", "base64"] = "utf-8"
    truncated: bool = Field(default=False, description="Whether `raw` is only the record's start.")
    key: TextOrBytes = _left_out_if_none("The record's key.")
    headers: dict[str, TextOrBytes | list[TextOrBytes]] | None = _left_out_if_none(
        "The record's Kafka headers. A name that it repeats has a list."
    )


class RejectedByAnyRelease(Rejected):
    """For reading the topic, where a later release may have written a new reason."""

    reason: str  # type: ignore[assignment]


def encode(event: BaseModel) -> bytes:
    return event.__pydantic_serializer__.to_json(event)


_WHOLE_COPY_BYTES = 900_000
_CUT_COPY_BYTES = 65_536
_DETAIL_CHARACTERS = 2000


def _text_or_bytes(given: bytes | None) -> TextOrBytes:
    try:
        return None if given is None else given.decode()
    except UnicodeDecodeError:
        return Base64(base64=base64.b64encode(given or b"").decode())


def rejection(
    refusal: Refusal,
    source: Source,
    raw: bytes | None,
    key: bytes | None = None,
    headers: Sequence[tuple[str, bytes | None]] = (),
) -> Rejected:
    detail = refusal.detail.encode(errors="backslashreplace").decode()
    if len(detail) > _DETAIL_CHARACTERS:
        detail = detail[:_DETAIL_CHARACTERS] + "…"
    event = Rejected(
        market=refusal.market,
        good=refusal.good,
        agent=refusal.agent,
        place=refusal.place,
        reason=refusal.reason,
        detail=detail,
        source=source,
        raw=None,
        key=_text_or_bytes(key),
    )
    room = _WHOLE_COPY_BYTES
    if headers:
        named: dict[str, list[TextOrBytes]] = {}
        for name, value in headers:
            named.setdefault(name, []).append(_text_or_bytes(value))
        event.headers = {name: each if each[1:] else each[0] for name, each in named.items()}
        room -= len(encode(event))
    if raw is None:
        return event
    # A longer record is cut anyway, and encoding all of it could take many times its size.
    start, whole = raw[: _WHOLE_COPY_BYTES + 1], len(raw) <= _WHOLE_COPY_BYTES
    try:
        event.raw = codecs.getincrementaldecoder("utf-8")().decode(start, final=whole)
    except UnicodeDecodeError:
        event.raw, event.raw_encoding = base64.b64encode(start).decode(), "base64"
    # Measured as JSON, where an escaped byte takes up to six.
    if not whole or len(msgspec.json.encode(event.raw)) > room:
        start = raw[:_CUT_COPY_BYTES]
        if event.raw_encoding == "base64":
            event.raw = base64.b64encode(start).decode()
        else:
            event.raw = codecs.getincrementaldecoder("utf-8")().decode(start)
        event.truncated = True
        event.detail += f" (raw holds only the start of the record's {len(raw):,} bytes)"
    return event
