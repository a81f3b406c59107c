"""The way in for foreign records: the registry's formats become JSON, and --field picks from that.

Converting does no I/O. A record whose schema has not been fetched comes back as `SchemaNeeded`.
"""

import contextlib
import math
import re
import time
from collections.abc import Mapping, Sequence
from itertools import repeat
from typing import Any, NamedTuple

import msgspec
import numpy as np

from stream_alloc.codec.batch import Optionals
from stream_alloc.codec.byte_column import ByteColumn
from stream_alloc.codec.headers import decode_headers
from stream_alloc.events.refusal import Refusal
from stream_alloc.events.validation import Kind, decode
from stream_alloc.foreign.fields import FIELDS_OF, NAMES, NULLABLE, FieldMap, Verdict
from stream_alloc.foreign.paths import NULL, Lookup, as_json
from stream_alloc.foreign.registry import Registry, schema_name
from stream_alloc.jit import Ints

# A schema that was registered a moment ago may not have reached each of a registry's servers.
ASK_AGAIN_SECONDS = 1.0

_PREFIX_BYTES, _GUID_BYTES = 5, 17
_VALUE_HEADER, _KEY_HEADER, _EITHER_HEADER = "__value_schema_id", "__key_schema_id", b"_schema_id"
# How a console consumer prints a tombstone, and how Kafka Connect may wrap one.
_NO_VALUE = re.compile(rb'\s*(null|\{\s*"schema":\s*null,\s*"payload":\s*null\s*\})\s*')
_RECORDS_AT_ONCE = 1000
_BYTE_ORDER_MARK = b"\xef\xbb\xbf"
_encoder = msgspec.json.Encoder(decimal_format="number")
_encode = _encoder.encode


class SchemaNeeded(Exception):
    def __init__(self, reference: bytes) -> None:
        self.reference = reference


# What becomes of a record: its JSON, or one that is passed on as it came, or none.
Outcome = bytes | None | Refusal | Verdict | SchemaNeeded
# By reference, the registry's word that it has no such schema.
Unknown = Mapping[bytes, str]


class Sorted(NamedTuple):
    """`kept` are the positions of the records for the engine, or None for all."""

    kept: list[int] | None
    raws: list[bytes | None]
    refused: dict[int, Refusal]
    skipped: int

    @classmethod
    def of(cls, outcomes: list[Any]) -> "Sorted":
        if set(map(type, outcomes)) <= {bytes}:
            return cls(None, outcomes, {}, 0)
        kept = [at for at, each in enumerate(outcomes) if each is None or type(each) is bytes]
        refused = {at: each for at, each in enumerate(outcomes) if type(each) is Refusal}
        skipped = len(outcomes) - len(kept) - len(refused)
        return cls(kept, [outcomes[at] for at in kept], refused, skipped)


def needed_schemas(outcomes: list[Outcome]) -> dict[bytes, int]:
    """Each reference, with the position of the first record that needs it."""
    needed: dict[bytes, int] = {}
    if SchemaNeeded in set(map(type, outcomes)):
        for at, outcome in enumerate(outcomes):
            if isinstance(outcome, SchemaNeeded):
                needed.setdefault(outcome.reference, at)
    return needed


class Converter:
    def __init__(self, fields: FieldMap | None, registry: Registry | None) -> None:
        self.fields = fields
        self.registry = registry
        self._schemas = registry.schemas if registry else {}
        self.flags = (fields.flags if fields else ()) + ("--schema-registry",) * bool(registry)

    def convert(
        self,
        topic: Kind,
        raws: Sequence[bytes | None],
        keys: Optionals,
        headers: Optionals,
        unknown: Unknown,
    ) -> list[Outcome] | None:
        """None if all the records can go to the engine as they are."""
        in_headers = bool(headers and _EITHER_HEADER in ByteColumn.of(headers).data)
        if not (self.fields or in_headers) and self._all_json(raws, keys):
            return None
        outcomes: list[Outcome] = []
        column = ByteColumn.of(raws)
        for start in range(0, len(column), _RECORDS_AT_ONCE):
            rows = slice(start, start + _RECORDS_AT_ONCE)
            part = column[rows]
            documents = [None] * len(part) if in_headers else self._read_ahead(part)
            if topic == "goods" and not self.fields and (texts := _whole_goods_as_json(documents)):
                outcomes += texts
                continue
            more = (each[rows] if each else repeat(None) for each in (keys, headers))
            for raw, value, key, block in zip(part, documents, *more, strict=False):
                try:
                    if raw and type(value) is not dict:
                        value = self._opened(raw, block, _VALUE_HEADER, unknown)
                    outcomes.append(self._convert(topic, raw, value, key, block, unknown))
                except (Refusal, SchemaNeeded) as error:
                    error.__context__ = None
                    outcomes.append(error.with_traceback(None))
        return outcomes

    def convert_now(
        self, topic: Kind, raws: Sequence[bytes | None], keys: Optionals, headers: Optionals
    ) -> list[Outcome] | None:
        """For a command that may block, and that stops if the registry is down."""
        unknown: dict[bytes, str] = {}
        while True:
            outcomes = self.convert(topic, raws, keys, headers, unknown)
            if not (self.registry and (needed := needed_schemas(outcomes or []))):
                return outcomes
            if lacking := self.registry.load(needed):
                time.sleep(ASK_AGAIN_SECONDS)
                unknown |= self.registry.load(lacking)

    def _all_json(self, raws: Sequence[bytes | None], keys: Optionals) -> bool:
        """Decided with no Python object for each record, so that JSON keeps its speed."""
        if keys and _by_reference(ByteColumn.of(keys)):
            return False
        schemas = map(self._schemas.get, _by_reference(ByteColumn.of(raws)))
        return all(schema and schema.format == "JSON" for schema in schemas)

    def _read_ahead(self, raws: ByteColumn) -> list[Any]:
        """What each record holds if its schema has a quick way to tell, and else None."""
        documents = [None] * len(raws)
        for reference, rows in _by_reference(raws).items():
            if (schema := self._schemas.get(reference)) and schema.read_many:
                starts, sizes = raws.starts[rows], raws.sizes[rows]
                bodies = ByteColumn(raws.data, starts + _PREFIX_BYTES, sizes - _PREFIX_BYTES)
                for row, document in zip(rows.tolist(), schema.read_many(bodies), strict=True):
                    documents[row] = document
        return documents

    def _convert(
        self,
        topic: Kind,
        raw: bytes | None,
        value: Any,
        key: bytes | None,
        block: bytes | None,
        unknown: Unknown,
    ) -> Outcome:
        if self.fields is not None:
            text = _json_of(value) if type(value) is dict else value or b""
            is_tombstone = not text or _NO_VALUE.fullmatch(text)
            try:
                record = Lookup(
                    b"{}" if is_tombstone else text, lambda: self._key(key, block, unknown), block
                )
            except (ValueError, RecursionError) as error:
                decode(raw if type(value) is bytes else text, topic)  # It has the better words.
                raise Refusal("malformed", f"not JSON: {error}") from None
            outcome = (
                self.fields.tombstone(record)
                if is_tombstone
                else self.fields.convert(record, topic)
            )
            if outcome is not Verdict.OURS:
                return outcome
        if value is None:
            return raw
        # The engine would take a key's bytes as the market.
        framed_key = key and (key[0] == 0 or (block and _EITHER_HEADER in block)) and self.registry
        if type(value) is bytes:
            return self._with_market(value, key, block, unknown) if framed_key else value
        text = _our_json_of(value, topic)
        return self._with_market(text, key, block, unknown) if framed_key else text

    def _opened(self, raw: bytes, block: bytes | None, header: str, unknown: Unknown) -> Any:
        """JSON as bytes, and any other format as the objects that it holds."""
        if block and self.registry and header.encode() in block:
            named = dict(decode_headers(block)).get(header) or b""
            size = _GUID_BYTES if named[:1] == b"\1" else _PREFIX_BYTES
            # Protobuf's message indexes follow the id, and belong before the body.
            reference, body = named[:size], named[size:] + raw
            if len(reference) < size or reference[0] > 1:
                raise Refusal("malformed", f"the header {header} holds no schema id")
        elif raw[0] == 0 and len(raw) >= _PREFIX_BYTES:
            reference, body = raw[:_PREFIX_BYTES], raw[_PREFIX_BYTES:]
        else:
            return raw.removeprefix(_BYTE_ORDER_MARK)
        if (schema := self._schemas.get(reference)) is None:
            if self.registry and reference not in unknown:
                raise SchemaNeeded(reference)
            if self.registry and not body.startswith(b'{"'):
                raise Refusal("malformed", unknown[reference])
        elif schema.read:
            try:
                document = schema.read(body)
            except Exception as error:  # The libraries raise many types for damaged bytes.
                cause = "it ends too soon" if isinstance(error, EOFError) else str(error)
                raise Refusal(
                    "malformed",
                    f"not {schema.format} of schema {schema_name(reference)}: "
                    f"{cause or type(error).__name__}",
                ) from None
            return document if type(document) is dict else _json_of(document)
        elif schema.unusable:
            detail = f"schema {schema_name(reference)} cannot be used: {schema.unusable}"
            raise Refusal("malformed", detail)
        return body.removeprefix(_BYTE_ORDER_MARK)

    def _key(self, key: bytes | None, block: bytes | None, unknown: Unknown) -> msgspec.Raw | None:
        if not key:
            return None
        try:
            opened = self._opened(key, block, _KEY_HEADER, unknown)
            if opened is key:
                return as_json(key.decode())
            return msgspec.json.decode(
                opened if type(opened) is bytes else _json_of(opened), type=msgspec.Raw
            )
        except Refusal as refusal:
            raise Refusal("malformed", f"the key cannot be read: {refusal}") from None
        except (ValueError, RecursionError):
            hint = "; if it is Avro or Protobuf, --schema-registry reads it"
            detail = f"the key is not UTF-8 text{hint if key[0] == 0 and not self.registry else ''}"
            raise Refusal("malformed", detail) from None

    def _with_market(
        self, text: bytes, key: bytes | None, block: bytes | None, unknown: Unknown
    ) -> bytes:
        try:
            fields = Lookup(text, lambda: None, None).top
        except (ValueError, RecursionError):
            return text
        if fields.get("market", NULL) != NULL:
            return text
        return _encode(fields | {"market": self._key(key, block, unknown)})


def _by_reference(column: ByteColumn) -> dict[bytes, Ints]:
    """The positions of the items that start with each registry prefix."""
    data = np.frombuffer(column.data, np.uint8)
    rows = np.flatnonzero(column.sizes >= _PREFIX_BYTES)
    rows = rows[data[column.starts[rows]] == 0]
    ids = data[column.starts[rows, None] + np.arange(1, _PREFIX_BYTES)].view(">u4").ravel()
    order = ids.argsort(kind="stable")
    numbers, firsts = np.unique(ids[order], return_index=True)
    references = (number.to_bytes(_PREFIX_BYTES) for number in numbers.tolist())
    return dict(zip(references, np.split(rows[order], firsts[1:]), strict=False))


def _json_of(document: Any) -> bytes:
    try:
        text = _encode(document)
        return _encode(_finite(document)) if b"null" in text else text
    except RecursionError:
        raise Refusal("malformed", "the record nests too deep") from None


def _finite(given: Any) -> Any:
    """NaN and the infinities as text. JSON has no such numbers, and null would pass for 0."""
    if type(given) is dict:
        return {name: _finite(value) for name, value in given.items()}
    if type(given) is list:
        return list(map(_finite, given))
    if type(given) is float and not math.isfinite(given):
        return "NaN" if math.isnan(given) else "Infinity" if given > 0 else "-Infinity"
    return given


def _whole_goods_as_json(documents: list[Any]) -> list[bytes] | None:
    """All at once, if each is a good with its market and no null, and so needs no change."""
    if not all(
        type(each) is dict and "market" in each and each.get("type", "good") == "good"
        for each in documents
    ):
        return None
    if None in documents[0].values():
        return None  # A schema with an unused field has it in every record.
    with contextlib.suppress(RecursionError):
        if b"null" not in (lines := _encoder.encode_lines(documents)):
            return lines.splitlines()
    return None


def _our_json_of(document: dict[str, Any], topic: Kind) -> bytes:
    """A schema has all its fields in each record. So null stands for a field that is left out,
    and one schema may serve several types of event."""
    kind = document.get("type")
    if kind is None:
        in_log = topic == "log" and document.get("agents") is not None
        kind = "prediction" if topic == "predictions" or in_log else "good"
    if kind == "good":
        if None in document.values():
            document = {name: value for name, value in document.items() if value is not None}
        if type(values := document.get("values")) is dict and None in values.values():
            document["values"] = _without_nulls(values)
    elif isinstance(kind, str) and kind in FIELDS_OF:
        document = {
            name: value if name == "meta" else _without_nulls(value)
            for name, value in document.items()
            if name in ("type", *FIELDS_OF[kind]) or name not in NAMES
            if value is not None or (kind == "agent" and name in NULLABLE)
        }
    return _json_of(document)


def _without_nulls(given: Any) -> Any:
    if type(given) is not dict:
        return given
    return {name: _without_nulls(value) for name, value in given.items() if value is not None}
