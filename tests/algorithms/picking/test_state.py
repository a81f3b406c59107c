import json
import random
import zlib

import numpy as np
import pytest

from stream_alloc.algorithms.picking.plans.plan import Claim, Plan
from stream_alloc.algorithms.picking.rule import Picking
from stream_alloc.codec.batch import Batch
from stream_alloc.engine.engine import Engine
from stream_alloc.errors import CannotRun
from stream_alloc.events.terms import Terms
from stream_alloc.events.validation import decode
from stream_alloc.fairness.table import BundleTable
from tests.support.picking_markets import advice, names

CLOSE = {"type": "close", "market": "m"}


def prediction(forecasts):
    agents = names(forecasts)
    return {"market": "m", "agents": agents, "algorithm": "picking", "advice": advice(forecasts)}


def goods_of(values):
    return [{"market": "m", "id": at, "values": good} for at, good in enumerate(values)]


def commit(engine, records):
    """The events and the changed rows of one batch, and the number of plans that it asked for."""
    raws = [json.dumps(record).encode() for record in records]
    engine.feed(Batch.of_lines("log", range(len(raws)), raws))
    requests = engine.take_plan_requests()
    for request in requests:
        engine.accept_plan(request.market, request.compute())
    while engine.busy:
        engine.work()
    events = [event for run in engine.drain().runs for event in run.events]
    return events, engine.changed_rows(), len(requests)


@pytest.mark.parametrize(
    ("predicted", "arriving", "values"), [(9, 12, 4), (70, 70, 9), (70, 40, 999), (300, 300, 10**6)]
)
def test_a_restore_at_every_good_changes_nothing_and_makes_no_new_plan(predicted, arriving, values):
    rng = random.Random(predicted)
    forecasts = [[rng.randrange(values) / 10 for _ in range(predicted - i)] for i in range(3)]
    goods = [[rng.randrange(values) / 10 for _ in range(3)] for _ in range(arriving)]
    records = [prediction(forecasts), *goods_of(goods), CLOSE]
    expected, _, _ = commit(Engine(), records)

    stored, events, plans = {}, [], 0
    for record in records:
        engine = Engine()
        engine.restore(stored)
        new_events, rows, new_plans = commit(engine, [record])
        stored = {key: row for key, row in (stored | rows).items() if row is not None}
        events, plans = events + new_events, plans + new_plans
    assert len(expected) == arriving + 2
    assert (events, plans) == (expected, 1)


def test_the_state_written_for_a_batch_does_not_grow_with_the_forecast():
    def written(count):
        engine = Engine()
        commit(engine, [prediction([[[1, count], [2, count], [5, count]]] * 3)])
        _, rows, _ = commit(engine, goods_of([[1, 2, 5]] * 50))
        return sum(len(key) + len(row) for key, row in rows.items())

    # The market's own size is in one row, and takes a few more bytes to spell.
    assert written(100_000) <= written(100) + 8


# Written out by hand: a release that cannot read these breaks every open market.
STORED_PLAN = b'{"version":1,"floors":[8.0,5.0],"claims":[["mms",1.0,null]]}\n' + zlib.compress(
    bytes([0, 0, 1, 0, 0, 0])
)
STORED_JOURNAL = bytes([1, 2, 1, 0, 0, 0])


def rule_on(plan):
    raw = json.dumps(prediction([[7, 4, 1], [6, 5, 1]])).encode()
    terms = Terms.of(decode(raw, "predictions"))
    return Picking(terms, BundleTable.empty(2, agent_fields=Picking.agent_fields), plan)


def test_the_first_format_is_written_and_read():
    plan = Plan(np.array([0, 1, 0], np.uint16), np.array([8.0, 5.0]), (Claim("mms", 1.0),))
    assert plan.encode() == STORED_PLAN
    rule = rule_on(STORED_PLAN)
    assert rule.allocate(np.array([[4.0, 6.0]])).tolist() == [1]
    assert (rule.journal(), rule.journal()) == (STORED_JOURNAL, b"")

    resumed = rule_on(STORED_PLAN)
    resumed.resume(STORED_JOURNAL)
    assert resumed.allocate(np.array([[1.0, 5.0], [7.0, 1.0]])).tolist() == [0, 0]
    assert resumed.journal() == bytes([0, 1, 2, 0, 0, 0, 2, 0, 0, 0, 0, 0])


def test_a_plan_of_a_later_format_is_refused_in_words():
    with pytest.raises(CannotRun, match="format 2"):
        rule_on(STORED_PLAN.replace(b'"version":1', b'"version":2'))
