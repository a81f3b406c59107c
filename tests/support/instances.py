"""Seeded small markets, rich in ties and zeros, with true or wrong advice."""

import math
import random
from dataclasses import dataclass, replace

from stream_alloc import Market
from stream_alloc.algorithms.catalogue import RULES
from stream_alloc.events.inputs import Prediction
from stream_alloc.events.terms import Terms

WHOLE = (
    (0, 1),
    (0, 0, 1, 2, 3),
    (1, 1, 2),
    (0, 1, 1, 1, 2, 9),
    (3, 4, 5, 7),
    tuple(range(25)),
    (0, 1, 10, 100, 1000),
)
LARGE = ((10**13 - 1, 10**13, 10**13 + 1, 2 * 10**13, 1),)
ROUNDED = ((0, 0.1, 0.2, 0.3, 0.7), (1 / 3, 2 / 3, 1), (0, 1e-90, 1, 1e100), (2.0**53, 2.0**52, 1))
WHOLE_WEIGHTS = ((1, 2), (1, 1, 3), (2, 3, 5, 7), (1, 100), (4,))
ROUNDED_WEIGHTS = ((0.1, 0.2, 0.7), (1e-6, 1, 1e6), (0.3,))


@dataclass(frozen=True)
class Instance:
    rule: str
    agents: list
    goods: list
    advice: dict
    options: dict
    weights: list | None = None
    # For each good, its candidates' indexes. The others' values in `goods` are 0.
    candidates: list | None = None

    @property
    def members(self):
        if self.weights is None:
            return self.agents
        return {agent: {"weight": w} for agent, w in zip(self.agents, self.weights, strict=True)}

    def offered(self, number):
        """A good's fields. Whoever is no candidate is given a value, which must not count."""
        values = self.goods[number]
        if self.candidates is None:
            return {"values": values}
        allowed = self.candidates[number]
        decoy = max(values) if self.rule == "rota" else 77
        values = [value if at in allowed else decoy for at, value in enumerate(values)]
        field, wanted = ("eligible", True) if number % 2 else ("exclude", False)
        named = [agent for at, agent in enumerate(self.agents) if (at in allowed) == wanted]
        return {"values": values, field: named}

    def offer(self, market, start=0, stop=None):
        """The recipients' indexes for a run of the goods."""
        if self.candidates is None:
            given = market.offer_many(self.goods[start:stop])
        else:
            given = [market.offer(**self.offered(n)) for n in range(len(self.goods))[start:stop]]
        return list(map(self.agents.index, given))

    @property
    def prediction(self):
        fields = {"agents": self.members, "advice": self.advice, "options": self.options}
        return {"type": "prediction", "market": "m", "algorithm": self.rule, **fields}

    @property
    def terms(self):
        return Terms.of(Prediction.model_validate(self.prediction))

    def market(self):
        return Market(self.members, self.rule, self.advice, self.options)

    def play(self):
        """The recipients' indexes, and the verdict."""
        market = self.market()
        return self.offer(market), market.close()


def names(count):
    return [f"a{index}" for index in range(count)]


def exactly_advised(rule, goods):
    """These goods, with all that is true of them but their frequencies."""
    agents = names(len(goods[0]))
    columns = dict(zip(agents, zip(*goods, strict=True), strict=True))
    advice = {
        "identical": all(len(set(good)) == 1 for good in goods),
        "totals": {agent: math.fsum(column) for agent, column in columns.items()},
        "max_values": {agent: max(column) for agent, column in columns.items()},
        "goods": len(goods),
    }
    return Instance(rule, agents, goods, advice, {})


def truly_advised(rule, count, seed, palettes=WHOLE + LARGE + ROUNDED, most_goods=8, weights=()):
    """Instances that the rule accepts. It is found by trying, so a new rule needs no entry here.

    With palettes of `weights`, the agents have weights, and in most instances the goods filters.
    """
    rng = random.Random(f"{rule} {seed}")
    while count:
        agents, palette = names(rng.choice((2, 2, 3, 3, 4, 5))), rng.choice(palettes)
        if RULES[rule].roster and 1e-90 in palette:
            # A roster's rows show an amount under 10⁻²⁸ of the largest value as 0.
            palette = (0, 1e-9, 1, 1e9)
        identical = rng.random() < 0.4 or rule == "rota"
        goods = [
            [rng.choice(palette)] * len(agents)
            if identical
            else rng.choices(palette, k=len(agents))
            for _ in range(rng.randint(0, most_goods))
        ]
        chosen = rng.choices(rng.choice(weights), k=len(agents)) if weights else None
        candidates = None
        if weights and rng.random() < 0.7:
            everyone = range(len(agents))
            candidates = [sorted(rng.sample(everyone, rng.choice(everyone) + 1)) for _ in goods]
            goods, identical = _only_for(candidates, goods), False
        advice = _true_advice(rng, agents, goods) | ({"identical": True} if identical else {})
        share = rng.choice([None, "round-robin", "mxs", "mms", "efx", rng.choices(agents, k=3)])
        options = {"share": share, "report_every": 2}
        instance = Instance(rule, agents, goods, advice, options, chosen, candidates)
        if RULES[rule].unsupported_reason(instance.terms) is None:
            count -= 1
            yield instance


def _only_for(candidates, goods):
    return [
        [value if at in allowed else 0 for at, value in enumerate(good)]
        for allowed, good in zip(candidates, goods, strict=True)
    ]


def _true_advice(rng, agents, goods):
    columns = {agent: [good[at] for good in goods] for at, agent in enumerate(agents)}
    totals = {agent: math.fsum(column) for agent, column in columns.items()}
    kind = rng.choice(["frequencies", "totals", "intervals"])
    if kind == "frequencies":
        return {"frequencies": {agent: sorted(column) for agent, column in columns.items()}}
    if kind == "intervals":
        totals = {
            agent: [total * rng.choice((0, 2, 3, 4, 4)) // 4, total + rng.choice((0, 1, total))]
            for agent, total in totals.items()
        }
    largest = {agent: max(column, default=0) for agent, column in columns.items()}
    return {"totals": totals, "max_values": largest, "goods": len(goods)}


def wrongly_advised(rule, count, seed, weights=()):
    """The advice stays, and the stream is changed under it, slightly or wildly."""
    rng = random.Random(f"{rule} {seed} wrong")
    for instance in truly_advised(rule, count, seed, weights=weights):
        goods, agents = [list(good) for good in instance.goods], len(instance.agents)
        change = rng.choice(["fewer", "more", "one value", "all values"] if goods else ["more"])
        if change == "fewer":
            del goods[rng.randrange(len(goods)) :]
        elif change == "more":
            goods += [[rng.choice((0, 1, 50, 1e100))] * agents for _ in range(rng.randint(1, 3))]
        elif change == "one value" and rule != "rota":
            # The smallest double cannot be scaled by a weight.
            tiny = 1e-9 if RULES[rule].roster else 1e-290 if weights else 5e-324
            rng.choice(goods)[rng.randrange(agents)] = rng.choice((0, tiny, 0.5, 6, 1e100))
        else:
            factor = rng.choice((0, 1e-200, 0.5, 1 - 9e-10, 1 + 9e-10, 10))
            goods = [[min(value * factor, 1e100) for value in good] for good in goods]
        candidates = instance.candidates
        if candidates is not None:
            candidates = (candidates + [list(range(agents))] * 3)[: len(goods)]
            goods = _only_for(candidates, goods)
        yield replace(instance, goods=goods, candidates=candidates)
