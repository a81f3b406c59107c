"""The `stream-alloc` command: its subcommands, its variables and its exit status."""

import dataclasses
import functools
import inspect
import io
import sys
from collections.abc import Callable, Iterator
from importlib import metadata
from typing import Annotated, Any, NoReturn

import typer

from stream_alloc.cli.loadtest import loadtest
from stream_alloc.cli.on_kafka import broker, send, status, tail, worker
from stream_alloc.cli.on_logs import audit, compare, forecast, replay
from stream_alloc.cli.recovery import move, resume
from stream_alloc.cli.serve import serve
from stream_alloc.cli.try_it import adversary, algorithms, demo
from stream_alloc.errors import CannotRun
from stream_alloc.text import printable

COMMANDS: dict[str, list[Callable[..., None]]] = {
    "Try it": [demo, algorithms, adversary],
    "On Kafka": [worker, serve, broker, send, tail, status, resume, move, loadtest],
    "On recorded logs": [replay, compare, forecast, audit],
}


def _show_version(asked: bool) -> None:
    if asked:
        print(f"stream-alloc {metadata.version('stream-alloc')}")
        raise typer.Exit


def _overview(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Give each good to one agent, at once and for good, with fairness that can be proven.

    Exit status: 0 done; 1 done, but something was rejected or a check failed; 2 could not run.
    """


def build_command() -> Any:
    app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, callback=_overview)
    for panel, functions in COMMANDS.items():
        for function in functions:
            app.command(function.__name__, rich_help_panel=panel)(with_flag_groups(function))
    root: Any = typer.main.get_command(app)
    for command in root.commands.values():
        for parameter in command.params:
            flag = max(parameter.opts, key=len)
            if flag.startswith("--"):
                parameter.envvar = "STREAM_ALLOC_" + flag[2:].replace("-", "_").upper()
                parameter.show_envvar = False
        command.epilog = "Every flag is also a variable: --some-flag is STREAM_ALLOC_SOME_FLAG."
    for command in (root, *root.commands.values()):
        for parameter in command.get_params(typer.Context(command)):
            if getattr(parameter, "is_flag", False):
                parameter.metavar = ""  # Typer would show <bool>, as if a switch took a value.
    return root


def _stop(message: str) -> NoReturn:
    print(f"stream-alloc: {printable(message)}", file=sys.stderr)
    sys.exit(2)


def main() -> NoReturn:
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A name that the terminal's code page lacks is spelt out, as on standard error.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        exit_status = build_command().main(
            sys.argv[1:] or ["--help"], prog_name="stream-alloc", standalone_mode=False
        )
    except CannotRun as error:
        _stop(str(error))
    except typer.TyperException as error:
        _stop(" ".join(error.format_message().split()))
    except (typer.Abort, KeyboardInterrupt):
        sys.exit(130)
    except MemoryError:
        _stop("out of memory; give it a smaller input, or more memory")
    except OSError as error:
        cause = error.strerror or str(error)
        _stop(f"{error.filename}: {cause}" if error.filename else cause)
    sys.exit(exit_status or 0)


def with_flag_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Spread each dataclass parameter of `command` into one flag for each of its fields."""
    parameters = list(_flags_of(command))

    @functools.wraps(command)
    def spread(**given: Any) -> None:
        _call_with_groups(command, given)

    by_keyword = [p.replace(kind=inspect.Parameter.KEYWORD_ONLY) for p in parameters]
    spread.__signature__ = inspect.Signature(by_keyword)  # type: ignore[attr-defined]
    spread.__annotations__ = {p.name: p.annotation for p in parameters}
    return spread


def _flags_of(taker: Any) -> Iterator[inspect.Parameter]:
    for parameter in inspect.signature(taker, eval_str=True).parameters.values():
        is_group = dataclasses.is_dataclass(parameter.annotation)
        yield from _flags_of(parameter.annotation) if is_group else [parameter]


def _call_with_groups(taker: Any, given: dict[str, Any]) -> Any:
    arguments = {
        name: _call_with_groups(parameter.annotation, given)
        if dataclasses.is_dataclass(parameter.annotation)
        else given[name]
        for name, parameter in inspect.signature(taker, eval_str=True).parameters.items()
    }
    return taker(**arguments)
