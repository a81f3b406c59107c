"""The flags that the Kafka commands share."""

from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

if TYPE_CHECKING:
    from stream_alloc.kafka.settings import Connection


def _flag(name: str, metavar: str | None, text: str, default: str | bool = False) -> Any:
    return typer.Option(
        name, metavar=metavar, help=text, show_default=default, rich_help_panel="Kafka"
    )


def name_flag(role: str, text: str = "", prefix: str = "PREFIX") -> Any:
    default = f"{prefix}.{'workers' if role == 'group' else role}"
    text = text or ("The workers' consumer group." if role == "group" else f"The {role} topic.")
    return typer.Option(
        metavar="NAME", help=text, show_default=default, rich_help_panel="Existing names"
    )


@dataclass(frozen=True, repr=False)
class KafkaFlags:
    """A flag that was not given is None, so a command can tell a default from a choice."""

    bootstrap: Annotated[
        str | None,
        _flag("--bootstrap", "HOST:PORT", "Brokers, with commas between.", "localhost:9092"),
    ] = None
    prefix: Annotated[
        str | None, _flag("--prefix", "NAME", "The start of every topic's name.", "alloc")
    ] = None
    goods_topic: Annotated[str | None, name_flag("goods")] = None
    predictions_topic: Annotated[str | None, name_flag("predictions")] = None
    assignments_topic: Annotated[str | None, name_flag("assignments")] = None
    fairness_topic: Annotated[str | None, name_flag("fairness")] = None
    rejected_topic: Annotated[str | None, name_flag("rejected")] = None
    history_topic: Annotated[str | None, name_flag("history")] = None
    state_topic: Annotated[str | None, name_flag("state")] = None
    group: Annotated[str | None, name_flag("group")] = None
    tls: Annotated[
        bool, _flag("--tls", None, "Use TLS, trusting the system's certificate authorities.")
    ] = False
    tls_ca: Annotated[
        Path | None, _flag("--tls-ca", "FILE", "Use TLS, trusting the authorities in a PEM file.")
    ] = None
    tls_cert: Annotated[
        Path | None, _flag("--tls-cert", "FILE", "Use mutual TLS, with this PEM certificate.")
    ] = None
    tls_key: Annotated[
        Path | None, _flag("--tls-key", "FILE", "Its key, unless that is in the same file.")
    ] = None
    tls_key_password: Annotated[
        str | None, _flag("--tls-key-password", "SECRET", "The password of an encrypted key.")
    ] = None
    tls_key_password_file: Annotated[
        Path | None, _flag("--tls-key-password-file", "FILE", "A file that holds that password.")
    ] = None
    sasl_mechanism: Annotated[
        str | None,
        _flag("--sasl-mechanism", "NAME", "PLAIN, SCRAM-SHA-256, SCRAM-SHA-512 or OAUTHBEARER."),
    ] = None
    sasl_user: Annotated[
        str | None, _flag("--sasl-user", "NAME", "The SASL user, or OAuth's client id.")
    ] = None
    sasl_password: Annotated[
        str | None,
        _flag(
            "--sasl-password",
            "SECRET",
            "Its password or client secret. Prefer the variable: ps shows flags.",
        ),
    ] = None
    sasl_password_file: Annotated[
        Path | None, _flag("--sasl-password-file", "FILE", "A file that holds it.")
    ] = None
    oauth_token_url: Annotated[
        str | None, _flag("--oauth-token-url", "URL", "Where OAUTHBEARER gets its tokens.")
    ] = None
    oauth_scope: Annotated[str | None, _flag("--oauth-scope", "TEXT", "The scope to ask for.")] = (
        None
    )
    oauth_extensions: Annotated[
        str | None, _flag("--oauth-extensions", "NAME=VALUE,...", "SASL extensions for the broker.")
    ] = None
    oauth_ca: Annotated[
        Path | None, _flag("--oauth-ca", "FILE", "The authorities to trust for that URL, in PEM.")
    ] = None

    @property
    def names_a_pipeline(self) -> bool:
        from stream_alloc.kafka.settings import NAME_SETTINGS

        return any(getattr(self, setting) for setting in ("prefix", *NAME_SETTINGS.values()))

    def connection(self) -> "Connection":
        from stream_alloc.kafka.settings import Connection, flag_of, secret_from
        from stream_alloc.kafka.topics import Topics

        given = dict(vars(self))
        for name in ("tls_key_password", "sasl_password"):
            given[name] = secret_from(flag_of(name), given[name], given.pop(f"{name}_file"))
        connection = Connection.checked(**{n: v for n, v in given.items() if v is not None})
        Topics.of(connection)  # One name for two roles is refused before anything connects.
        return connection


@dataclass(frozen=True)
class TopicFlags:
    partitions: Annotated[
        int | None,
        typer.Option(
            min=1,
            max=1024,
            metavar="N",
            show_default="as the existing topics, or 4",
            help="Partitions of new topics: the most workers that can share the load.",
        ),
    ] = None
    replication: Annotated[
        int | None,
        typer.Option(
            min=1,
            max=32767,
            metavar="N",
            show_default="the cluster's",
            help="Replicas of new topics.",
        ),
    ] = None


@dataclass(frozen=True)
class LogFlags:
    log_format: Annotated[
        Literal["plain", "json"], typer.Option(help="The form of the logs on standard error.")
    ] = "plain"
    log_level: Annotated[
        Literal["debug", "info", "warning", "error"],
        typer.Option(help="The least that is logged. debug adds the Kafka libraries' logs."),
    ] = "info"

    def apply(self) -> None:
        from stream_alloc.commands.log_format import set_up_logs

        set_up_logs(self.log_format, self.log_level)
