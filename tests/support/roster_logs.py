"""Seeded logs of everything that can happen to a roster, good and bad."""

import json
import random

NAMES = ["ana", "bo", "cy", "di", "ed", "flo"]
ODD_NAMES = ["Zoë", 'the "B" team', "a\\b", "李", "7", "x, y: [z]"]
VALUES = {
    "ones": [1],
    "small": [0, 1, 1, 2, 3],
    "whole": range(1000),
    "decimal": [0, 0.1, 0.2, 0.3, 0.7, 19.99, 1 / 3, 1e-3],
    "outliers": [1, 1, 1, 1, 2, 2, 3, 0.5, 1e12],
    "huge outliers": [1, 1, 1, 1, 2, 2, 3, 0.1, 1e18],
}
WEIGHTS = [[1], [1], [1, 2, 3], [0.5, 0.8, 1], [0.1, 0.2, 0.3], [1e-6, 1, 1, 1e6]]
KINDS = {"good": 12, "agent": 4, "done": 3, "return": 3, "period": 1, "twice": 1, "bad": 1}
UNREADABLE = [b"", b"[1]", b'{"market":"m","id"', b'{"market":"m","id":"\xff"}']


class RosterLog:
    """Each log has habits of its own, so that some are plain and some dwell on one feature."""

    def __init__(self, seed, algorithm, market="m"):
        self._chance = chance = random.Random(f"{algorithm}/{seed}")
        self._algorithm, self._market = algorithm, market
        self._names = (ODD_NAMES if self._one_in(6) else NAMES)[: chance.randint(2, 6)]
        self._values = VALUES[chance.choice(list(VALUES))]
        self._weights = chance.choice(WEIGHTS)
        self._mix = [often * chance.choice([0, 1, 1, 2]) for often in KINDS.values()]
        self._mix[0] = KINDS["good"]
        self._filters, self._caps = chance.choice([2, 4, 50]), chance.choice([2, 5, 50])
        self._track = chance.choice([0, 1, 3, 6, 100, 100, 100])
        self._ids, self._last = [], None
        self.length = chance.randint(20, 70)
        # Past a byte of candidates and a page of ids. The twin of `steady` is too slow for many.
        if self._one_in(15 if algorithm == "rota" else 60):
            self._names, self.length = [*NAMES, *ODD_NAMES], 200
        self.prediction = self._prediction()

    def _one_in(self, times):
        return self._chance.randrange(times) == 0

    def _prediction(self):
        chance = self._chance
        names = self._names[: chance.choice([0, 1, 2, 3, 3, 4, 9, 12])]
        agents = names if self._one_in(5) else {name: self._fields(opening=True) for name in names}
        options = {"track": self._track, "report_every": chance.choice([1, 1, 3, 7, 1000])}
        for name, choices in [
            ("id_window", [1, 2, 5]),
            ("max_waiting", [1, 3]),
            ("when_nobody", ["reject", "wait"]),
            ("explain", [True]),
        ]:
            if self._one_in(4):
                options[name] = chance.choice(choices)
        return self._event("prediction", algorithm=self._algorithm, agents=agents, options=options)

    def _event(self, kind, **fields):
        return {"type": kind, "market": self._market, **fields}

    def _fields(self, opening=False):
        chance, fields = self._chance, {}
        if self._one_in(2):
            fields["weight"] = chance.choice(self._weights)
        if self._one_in(6) if opening else not self._one_in(3):
            fields["status"] = chance.choice(["active", "active", "active", "away", "left"])
        if self._one_in(self._caps) and (self._track or not opening):
            fields["capacity"] = chance.choice([0, 1, 1, 2, 3, None])
        if self._one_in(2 * self._caps):
            fields["limit"] = chance.choice([0, 1, 2, 5, None])
        if self._one_in(2 * self._caps):
            fields["tier"] = chance.choice([0, 1, 1, 2])
        return fields

    def next_record(self, roster):
        """`roster` is the literal twin so far: most events are about what it really holds."""
        (kind,) = self._chance.choices(list(KINDS), self._mix)
        self._last = getattr(self, f"_{kind}")(roster)
        return self._last

    def _some(self, roster):
        names = self._names if self._one_in(10) else sorted(roster.ever_named)
        return self._chance.choices(names, k=self._chance.randint(0, len(names)))

    def _good(self, roster):
        chance, number = self._chance, len(self._ids)
        fresh = chance.choice([f"g{number}"] * 8 + [number, f'é"{number}'])
        self._ids.append(chance.choice(self._ids[-8:]) if number and self._one_in(12) else fresh)
        good = {"market": self._market, "id": self._ids[-1]} | self._good_values(roster)
        if self._one_in(2):
            good["type"] = "good"
        for name in ("eligible", "exclude"):
            if self._one_in(self._filters * (2 if name == "exclude" else 1)):
                good[name] = None if self._one_in(12) else self._some(roster)
        if self._one_in(3 * self._filters):
            good["assign_to"] = chance.choice([*self._names, None])
        if self._one_in(10):
            good["meta"] = chance.choice([{"id": "x", "n": [2**70, 0.1]}, "naïve\n", 0, []])
        return good

    def _good_values(self, roster):
        chance = self._chance
        one = chance.choice(self._values)
        alike = self._algorithm == "rota" and not self._one_in(20)

        def value():
            return one if alike else chance.choice(self._values)

        lists = 6 if roster.takes_lists and roster.agents else 0.1
        mix = [8, 8, lists / 2, 2, 1] if alike else [0.5, 1, lists, 3, 2]
        forms = [
            {},
            {"values": one},
            {"values": [value() for _ in roster.agents]},
            {"values": {name: value() for name in roster.agents}},
            {"values": {name: value() for name in self._some(roster)}},
        ]
        return chance.choices(forms, mix)[0]

    def _agent(self, roster):
        return self._event("agent", agent=self._chance.choice(self._names), **self._fields())

    def _an_id(self, roster):
        ids = [*roster.open, *roster.open, *roster.waiting]
        return self._chance.choice(ids if ids and not self._one_in(10) else [*self._ids, "none"])

    def _done(self, roster):
        return self._event("done", id=self._an_id(roster))

    def _return(self, roster):
        name = self._an_id(roster)
        held = name in roster.open and not self._one_in(12)
        agent = roster.open[name].holder.name if held else self._chance.choice(self._names)
        event = self._event("return", id=name, agent=agent)
        if self._one_in(2):
            event["credit"] = not self._one_in(6)
        if self._one_in(5):
            event["reassign"] = self._one_in(6)
        if held and self._one_in(6):
            event["assign_to"] = self._chance.choice(self._names)
        return event

    def _period(self, roster):
        again = roster.periods and self._one_in(8)
        name = self._chance.choice(roster.periods) if again else f"week {len(roster.periods)}"
        return self._event("period", period=name)

    def _twice(self, roster):
        return self._last or self._good(roster)

    def _bad(self, roster):
        agent = self._event("agent", agent=self._chance.choice(self._names))
        good = self._event("good", id=f"g{len(self._ids)}")
        fields = [{"weight": 0}, {"weight": 1e7}, {"capacity": -1}, {"limit": 1.5}, {"tier": -1}]
        return self._chance.choice(
            [
                *(agent | {"status": "away"} | each for each in [*fields, {"wieght": 2}]),
                *(good | {"values": each} for each in (-1, 1e101, "3", [1] * 9, {"guest": 1})),
                good | {"eligible": ["guest"]},
                good | {"assign_to": "guest"},
                self._event("close", id=self._an_id(roster)),
                self._chance.choice(UNREADABLE),
            ]
        )

    def ending(self):
        """The close, and now and then a record that comes too late."""
        return [self._event("close"), *[self._event("good", id="late")] * self._one_in(3)]


def long_stretches(seed, algorithm):
    """Goods far past `track`, with few events between them, so that batches take them in bulk."""
    chance = random.Random(f"{algorithm}/{seed}")
    names = NAMES[: chance.randint(2, 5)]
    track = chance.choice([2, 5, 12, 30])
    agents = {name: {"capacity": chance.choice([None, None, 1, track // 2])} for name in names}
    options = {"track": track, "report_every": chance.choice([7, 50, 1000])}
    records = [{"type": "prediction", "algorithm": algorithm, "agents": agents, "options": options}]
    dones, filters = chance.choice([0.02, 0.2, 0.6]), chance.choice([0, 0.1, 0.5])
    for number in range(200):
        values = chance.choices(range(9), k=len(names))
        good = {"id": f"g{number}", "values": values if algorithm == "steady" else values[0]}
        if chance.random() < filters:
            good[chance.choice(["eligible", "exclude"])] = chance.choices(names, k=2)
        records.append(good)
        recent, agent = f"g{number - chance.randrange(track + 2)}", chance.choice(names)
        if chance.random() < dones:
            records.append({"type": "done", "id": recent})
        elif chance.random() < 0.02:
            status = chance.choice(["active", "active", "away"])
            returned = {"type": "return", "id": recent, "agent": agent}
            records.append(
                chance.choice([{"type": "agent", "agent": agent, "status": status}, returned])
            )
    return [{"market": "m"} | record for record in records]


def written(record):
    """The record in one of several spellings, which depends on the record alone."""
    if not isinstance(record, dict):
        return record
    chance = random.Random(repr(record))
    fields = list(record.items())
    if chance.randrange(4) == 0:
        chance.shuffle(fields)
    separators = chance.choice([(",", ":"), (",", ":"), (", ", ": "), (" ,\t", " : ")])
    text = json.dumps(dict(fields), separators=separators, ensure_ascii=chance.random() < 0.5)
    if chance.randrange(10) == 0:
        text = text.replace('"ana"', r'"\u0061na"').replace('"eligible"', r'"\u0065ligible"')
    return text.encode()


def roster_log(folder, algorithm, *more):
    """The path of a short log in which no good waits: bo, ana, ana, cy, cy and bo get one."""
    records = [
        {
            "type": "prediction",
            "algorithm": algorithm,
            "agents": {"ana": {"capacity": 1}, "bo": {}},
        },
        {"id": "L1", "exclude": ["ana"], "meta": {"n": 2**70}},
        {"id": "L2", "values": 3, "eligible": ["ana"]},
        {"id": "L2"},
        {"type": "done", "id": "L2"},
        {"type": "done", "id": "L2"},
        {"type": "agent", "agent": "bo", "status": "away"},
        {"id": 3},
        {"type": "agent", "agent": "cy"},
        {"id": "L4"},
        {"type": "period", "period": "May"},
        {"id": "L5"},
        {"id": "L6", "assign_to": "bo"},
        *more,
    ]
    path = folder / "leads.jsonl"
    path.write_text("".join(json.dumps({"market": "leads"} | each) + "\n" for each in records))
    return str(path)
