"""Records from Confluent's serializers. STREAM_ALLOC_TEST_REGISTRY=URL uses a real registry."""

import json
import math
from datetime import UTC, datetime
from decimal import Decimal

import pytest
from confluent_kafka.schema_registry import Schema
from confluent_kafka.schema_registry.json_schema import JSONSerializer
from confluent_kafka.serialization import MessageField, SerializationContext
from google.protobuf import descriptor_pool, message_factory
from google.protobuf.descriptor_pb2 import FileDescriptorSet
from grpc_tools import protoc

from stream_alloc.events.refusal import Refusal
from tests.support.foreign import converted, converter
from tests.support.registry import record

DOUBLES = {"type": "map", "values": ["null", "double"]}
GOOD = {"market": "m", "id": "g"}


def test_avro_keeps_every_value(serializers, reader):
    meta = record(
        "Meta",
        long="long",
        price={"type": "bytes", "logicalType": "decimal", "precision": 30, "scale": 2},
        at={"type": "long", "logicalType": "timestamp-millis"},
        photo="bytes",
        kind={"type": "enum", "name": "Kind", "symbols": ["HOT"]},
        none=["null", "string"],
        odd="double",
    )
    write = serializers.avro(record("Full", market="string", id="long", values=DOUBLES, meta=meta))
    price = Decimal("1234567890123456789012345.67")
    given = {"long": 2**63 - 1, "price": price, "kind": "HOT", "none": None}
    other = {"at": datetime.fromtimestamp(5, UTC), "photo": b"\xff", "odd": -math.inf}
    values = {"ana": 0.1, "bo": None, "cy": math.nan}
    raw = write({"market": "é", "id": 2**60 + 1, "values": values, "meta": given | other})
    assert converted(reader, raw) == {
        "market": "é",
        "id": 2**60 + 1,
        "values": {"ana": Decimal("0.1"), "cy": "NaN"},
        "meta": given | {"at": 5000, "photo": "/w==", "odd": "-Infinity"},
    }


def test_one_avro_schema_serves_several_events(serializers, reader):
    text, number = ["null", "string"], ["null", "int"]
    team = ["null", {"type": "map", "values": record("Agent", weight=number)}]
    fields = {"type": text, "id": text, "agent": text, "values": number, "limit": number}
    write = serializers.avro(record("Any", market="string", agents=team, **fields))
    for event in (GOOD, {"type": "close", "market": "m"}, GOOD | {"type": "done"}):
        assert converted(reader, write(event)) == event
    agent = {"type": "agent", "market": "m", "agent": "ana", "limit": None}
    assert converted(reader, write(agent)) == agent
    prediction = write({"market": "m", "agents": {"ana": {"weight": None}}})
    for topic in ("predictions", "log"):
        assert converted(reader, prediction, topic=topic) == {"market": "m", "agents": {"ana": {}}}


@pytest.mark.parametrize("odd", [{}, {"values": None}, {"values": math.nan}, {"type": "done"}])
def test_a_batch_of_avro_gives_what_its_records_give_alone(serializers, reader, odd):
    fields = {"market": "string", "id": "string", "type": "string", "values": ["null", "double"]}
    write = serializers.avro(record("Batched", **fields))
    good = {"market": "m", "type": "good", "values": 0.5}
    raws = [
        write(good | {"id": f"{n}\r\n\u2028"} | (odd if n == 1001 else {})) for n in range(1003)
    ]
    *events, last = map(json.loads, reader.convert_now("goods", raws, None, None)[:1002])
    assert events == [good | {"id": f"{n}\r\n\u2028"} for n in range(1001)]
    assert last == json.loads(reader.convert_now("log", raws[1001:1002], None, None)[0])


def test_avro_evolves_and_has_references(serializers, registry_url):
    score = serializers.reference("crm.Score", record("Score", ana="double"))
    left = serializers.reference("crm.Left", record("Left", score="crm.Score"), [score])
    right = serializers.reference("crm.Right", record("Right", score="crm.Score"), [score])
    old = serializers.avro(record("Lead", n="int", a="crm.Left", b="crm.Right"), [left, right])
    new = serializers.avro(record("Lead", new=["null", "int"], lead="string", a="crm.Left"), [left])
    reader = converter("id=lead|n", "values=a.score", schema_registry=registry_url)
    part = {"score": {"ana": 2}}
    for raw, good in (
        (old({"n": 7, "a": part, "b": part}), 7),
        (new({"lead": "g", "a": part}), "g"),
    ):
        event = converted(reader, raw, b"m")
        assert event == {"type": "good", "market": "m", "id": good, "values": {"ana": 2}}


def test_a_key_may_be_avro_too(serializers, reader, registry_url):
    market = serializers.avro({"type": "string"})("m", field=MessageField.KEY)
    bare = serializers.avro(record("Bare", id="string"))({"id": "g"})
    assert converted(reader, bare, market) == converted(reader, {"id": "g"}, market) == GOOD
    assert converted(reader, GOOD, (2**40).to_bytes(8)) == GOOD
    key = serializers.avro(record("Key", n="string"))({"n": "g"}, field=MessageField.KEY)
    flags = {"schema_registry": registry_url, "type_map": "tombstone=done"}
    done = converted(converter("id=@key.n", 'market="m"', **flags), None, key)
    assert done == GOOD | {"type": "done"}


def test_damaged_avro_is_rejected(serializers, reader):
    raw = serializers.avro(record("Small", market="string", id="string"))(GOOD)
    for end in range(5, len(raw)):
        assert "not Avro of schema" in converted(reader, raw[:end]).detail
    assert "2 bytes are left over" in converted(reader, raw + b"\0\0").detail

    short = serializers.avro(record("Chain", next=["null", "crm.Chain"]))({"next": {"next": None}})
    assert converted(reader, short) == {"next": {"next": None}}
    assert isinstance(converted(reader, short[:5] + b"\2" * 900_000 + b"\0"), Refusal)
    nulls = serializers.avro(record("Nulls", all={"type": "array", "items": "null"}))({"all": []})
    assert "items hold nothing" in converted(reader, nulls).detail


def test_json_behind_a_prefix_is_left_to_the_engine(serializers, reader):
    schema = json.dumps({"$schema": "http://json-schema.org/draft-07/schema#", "title": "Good"})
    settings = {"subject.name.strategy": lambda *_: "json"}
    write = JSONSerializer(schema, serializers.client, conf=settings)
    raw = write(GOOD, SerializationContext("leads", MessageField.VALUE))
    assert reader.convert_now("goods", [raw], None, None) is None
    assert reader.convert("goods", [raw, None, b"{}"], [b"m"] * 3, None, {}) is None


SCORES = 'syntax = "proto3"; package crm; message Scores { double ana = 1; double bo = 2; }'
LEADS = """
syntax = "proto3";
package crm;
import "scores.proto";
import "google/protobuf/struct.proto";
import "google/protobuf/timestamp.proto";
import "google/protobuf/wrappers.proto";
message First { string market = 1; int64 id = 2; map<string, double> values = 3; }
message Outer {
  message Unused {}
  message Lead {
    enum Kind { COLD = 0; HOT = 1; }
    message Meta {
      uint64 big_number = 1; Kind kind = 2; optional int32 unset = 3; bytes photo = 4;
      google.protobuf.Timestamp at = 5; google.protobuf.Int64Value wrapped = 6;
      google.protobuf.Struct free = 7; repeated Kind kinds = 8;
    }
    string type = 1; string market = 2; string id = 3; Scores values = 4;
    repeated string eligible = 5; string assign_to = 6; Meta meta = 7;
  }
}
"""


@pytest.fixture(scope="module")
def message(tmp_path_factory):
    folder, pool = tmp_path_factory.mktemp("proto"), descriptor_pool.DescriptorPool()
    (folder / "scores.proto").write_text(SCORES)
    (folder / "leads.proto").write_text(LEADS)
    flags = [f"-I{folder}", f"-I{protoc.__file__.removesuffix('protoc.py')}_proto"]
    assert not protoc.main(["", *flags, "--include_imports", f"-o{folder}/set", "leads.proto"])
    for file in FileDescriptorSet.FromString((folder / "set").read_bytes()).file:
        pool.Add(file)
    return lambda name: message_factory.GetMessageClass(pool.FindMessageTypeByName(name))


def assert_reads_a_lead(reader, write, lead_class):
    meta = {"big_number": 2**64 - 1, "photo": b"\xff", "wrapped": {"value": 2**60}, "kinds": [1]}
    lead = lead_class(**GOOD, values={"bo": 0.5}, meta=meta | {"at": {"seconds": 1}})
    lead.meta.free["a"] = ["b"]
    assert converted(reader, write(lead)) == GOOD | {
        "values": {"ana": 0, "bo": 0.5},
        "meta": {"big_number": 2**64 - 1, "kind": "COLD", "photo": "/w==", "wrapped": 2**60}
        | {"kinds": ["HOT"], "at": "1970-01-01T00:00:01Z", "free": {"a": ["b"]}},
    }


def test_protobuf(serializers, reader, message):
    lead, first = message("crm.Outer.Lead"), message("crm.First")
    assert_reads_a_lead(reader, serializers.protobuf(lead), lead)
    raw = serializers.protobuf(first)(first(market="m", values={"ana": 0}))
    assert converted(reader, raw) == {"market": "m", "id": 0, "values": {"ana": 0}}
    for damaged in (raw[:-1], raw[:5], raw[:5] + b"\2\x10", raw[:5] + b"\4\x80", raw[:5] + b"\1"):
        assert "not Protobuf of schema" in converted(reader, damaged).detail


def test_protobuf_that_the_registry_has_as_text(serializers, reader, message):
    """As Java's serializer registers it."""
    scores = serializers.reference("scores.proto", SCORES, kind="PROTOBUF")
    number = serializers.client.register_schema("text", Schema(LEADS, "PROTOBUF", [scores]))
    prefix = number.to_bytes(5) + b"\4\2\2"
    lead = message("crm.Outer.Lead")
    assert_reads_a_lead(reader, lambda each: prefix + each.SerializeToString(), lead)
