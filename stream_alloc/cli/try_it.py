"""The flags of `demo`, `algorithms` and `adversary`."""

import math
import sys
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from stream_alloc.cli.kafka_flags import KafkaFlags
from stream_alloc.cli.serve import DEFAULT_ADDRESS, Address, Token
from stream_alloc.errors import CannotRun
from stream_alloc.terminal import console


def demo(
    kafka: KafkaFlags,
    out: Annotated[
        str | None,
        typer.Option(
            metavar="FILE",
            help="Only write the demo's stream there, as a log; - is standard output.",
        ),
    ] = None,
    serve: Annotated[
        bool, typer.Option("--serve", help="Show it on the live page too, until Ctrl-C.")
    ] = False,
    http: Address = DEFAULT_ADDRESS,
    token: Token = None,
) -> None:
    """Watch a food bank's week go through Kafka and a worker, and come out fairly assigned.

    It starts a Kafka of its own, with Docker or else with Java; with neither, it runs the
    engine in process. With --bootstrap it uses that cluster, on new topics whose names start
    with --prefix, if that is given. It removes all that it made.

    Example: stream-alloc demo
    """
    from stream_alloc.commands.demo import data

    if out and serve:
        raise CannotRun("--out only writes the demo's stream, so there is nothing to --serve")
    if out == "-":
        sys.stdout.buffer.writelines(data.log_lines())
    elif out:
        Path(out).write_bytes(b"".join(data.log_lines()))
    else:
        from stream_alloc.commands.demo.week import run_demo, serve_demo

        cluster = kafka.connection() if kafka.bootstrap else None
        purpose = f"{cluster.prefix}.demo" if cluster and kafka.prefix else "demo"
        if serve:
            serve_demo(cluster, purpose, http, token)
        else:
            run_demo(cluster, purpose)


def algorithms() -> None:
    """List the rules: what each needs, what it promises, and what no rule can promise.

    Example: stream-alloc algorithms
    """
    from stream_alloc.algorithms.catalogue import RULES
    from stream_alloc.analysis.adversaries.display import out_of_reach, table

    rules = ((rule.name, rule.needs, rule.promises) for rule in RULES.values())
    out = console()
    out.print(table(["Rule", "Needs", "Promises, if the advice is true"], rules))
    out.print(
        "\nThe 7/9-MMS of picking is certified plan by plan, and is not proven in general. Each "
        "market's fairness events state the factor that its plan has."
        "\n\nFrequencies also serve as totals, max_values and goods. The default, auto, takes the "
        "first that fits: picking, if there are frequencies and a share is named or some good is "
        "large; least-loaded; paced; max-value; nash. Where agents is an object, it takes rota, "
        "if the values are identical; paced, if there are totals and only weights; or steady.\n"
    )
    out.print(out_of_reach())


def adversary(
    name: Annotated[
        str | None, typer.Argument(metavar="NAME", help="The adversary. Leave it out for a list.")
    ] = None,
    algorithm: Annotated[
        str | None, typer.Option(metavar="NAME", help="The rule that plays; auto by default.")
    ] = None,
    function: Annotated[
        str | None,
        typer.Option(
            metavar="FILE.py:NAME",
            help="Play your own rule: NAME(values, bundles, advice) returns an agent's index. "
            "MODULE:NAME works too.",
        ),
    ] = None,
    agent_count: Annotated[
        int | None, typer.Option(metavar="N", help="By default the fewest that the proof needs.")
    ] = None,
    epsilon: Annotated[
        float, typer.Option(metavar="E", help="End within this of the bound; 0.0001 to 0.1.")
    ] = 0.01,
    out: Annotated[
        str | None,
        typer.Option(metavar="FILE", help="Save the stream for `replay`; - is standard output."),
    ] = None,
) -> None:
    """Play one of the paper's impossibility proofs against a rule.

    Example: stream-alloc adversary efx-golden --algorithm golden --out game.jsonl
    """
    from stream_alloc.analysis.adversaries import display
    from stream_alloc.analysis.adversaries.catalogue import ADVERSARIES, LARGEST_SIZE
    from stream_alloc.analysis.adversaries.game import function_player, play, rule_player

    if name is None and not (algorithm or function or out):
        console().print(display.adversaries())
        return
    if name is None or name not in ADVERSARIES:
        problem = "no adversary is named" if name is None else f"{name} is no adversary"
        raise CannotRun(f"{problem}; choose from {', '.join(ADVERSARIES)}")
    chosen = ADVERSARIES[name]
    agents = chosen.fewest_agents if agent_count is None else agent_count
    if not chosen.fewest_agents <= agents <= chosen.most_agents:
        raise CannotRun(f"--agent-count is {agents}; {name} plays {chosen.agent_range} agents")
    if not 1 / LARGEST_SIZE <= epsilon <= 0.1:
        raise CannotRun(f"--epsilon is {epsilon}; it must be from {1 / LARGEST_SIZE} to 0.1")
    if function and algorithm:
        raise CannotRun("--algorithm and --function both name a player; give one of them")

    rule = algorithm or "auto"
    make_player = partial(function_player, function) if function else partial(rule_player, rule)
    game = play(chosen, agents, math.ceil(1 / epsilon), make_player)
    if out == "-":
        sys.stdout.writelines(game.log_lines(rule))
    elif out is not None:
        Path(out).write_text("".join(game.log_lines(rule)), encoding="utf-8")
    console(stderr=out == "-").print(display.account(game))
