"""Connecting from blocking code: a thread to run aiokafka on, and a first login that explains."""

import asyncio
import logging
import os
import socket
import ssl
import threading
from collections.abc import Coroutine
from concurrent.futures import Future
from typing import Any, Self, TypeVar

from aiokafka.errors import (
    IllegalSaslStateError,
    KafkaError,
    SaslAuthenticationFailed,
    UnsupportedSaslMechanismError,
)
from aiokafka.protocol.metadata import MetadataRequest

from stream_alloc.errors import CannotRun
from stream_alloc.kafka.oauth import TokenRefused, TokenUnavailable
from stream_alloc.kafka.protocol.network import BrokerConnection
from stream_alloc.kafka.settings import CLIENT_ID, Connection, join_address, split_address

PROBE_SECONDS = 10

Address = tuple[str, int]
Result = TypeVar("Result")

log = logging.getLogger(__name__)

# Without a handler, Python would print each of aiokafka's retries before a command's own error.
logging.getLogger("aiokafka").addHandler(logging.NullHandler())


class Unreachable(CannotRun):
    """No broker could be used just now."""


class LoopThread:
    """An event loop on a thread of its own, through which blocking code drives aiokafka.

    kafka-python's own blocking clients took 46 µs of CPU to send a record of 150 bytes and 18 µs to
    read one, even with a checksum in C. Sender and CommittedReader took 2.5 µs and 5.2 µs.
    """

    def __init__(self) -> None:
        self._loop = asyncio.new_event_loop()
        self._loop.set_exception_handler(lambda _, context: log.debug(context["message"]))
        self._thread = threading.Thread(target=self._serve, name="kafka-client", daemon=True)
        self._thread.start()

    def start(self, work: Coroutine[Any, Any, Result]) -> Future[Result]:
        return asyncio.run_coroutine_threadsafe(work, self._loop)

    def run(self, work: Coroutine[Any, Any, Result]) -> Result:
        return self.start(work).result()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join(timeout=5)

    def _serve(self) -> None:
        self._loop.run_forever()
        if unfinished := asyncio.all_tasks(self._loop):
            for task in unfinished:
                task.cancel()
            self._loop.run_until_complete(asyncio.wait(unfinished, timeout=1))
        self._loop.close()


def probe(connection: Connection) -> str:
    """Log in once and return a server that works, or raise CannotRun with the cause.

    The libraries retry every failure alike, a wrong password too, and then report only a timeout.
    """
    with LoopThread() as loop:
        return loop.run(_probe(connection))


async def _probe(connection: Connection) -> str:
    given = [split_address(server) for server in connection.servers]
    answered, advertised = await _first_to_respond(connection, given)
    if advertised and answered not in advertised:
        try:
            await _first_to_respond(connection, advertised)
        except CannotRun as error:
            raise Unreachable(
                f"{error}; {join_address(*answered)} answered, but sends its clients there "
                "(see the broker's advertised.listeners)"
            ) from None
    return join_address(*answered)


async def _first_to_respond(
    connection: Connection, addresses: list[Address]
) -> tuple[Address, list[Address]]:
    attempts = {asyncio.create_task(_brokers(connection, at)): at for at in addresses}
    waiting = set(attempts)
    while waiting:
        done, waiting = await asyncio.wait(waiting, return_when=asyncio.FIRST_COMPLETED)
        for attempt in done:
            if not attempt.exception():
                return attempts[attempt], attempt.result()
    causes = [
        f"{join_address(*at)}: {_explain(connection, a.exception())}" for a, at in attempts.items()
    ]
    raise Unreachable("cannot use Kafka at " + "; ".join(causes))


async def _brokers(connection: Connection, address: Address) -> list[Address]:
    keywords = connection.client_options()
    del keywords["bootstrap_servers"]
    async with asyncio.timeout(PROBE_SECONDS):
        client = BrokerConnection(*address, client_id=CLIENT_ID, **keywords)
        await client.connect()
        try:
            metadata = await client.send(MetadataRequest([]))
        finally:
            client.close()
    return [(host, port) for _, host, port, *_ in metadata.brokers]


def _explain(connection: Connection, error: BaseException | None) -> str:
    match error:
        case TokenRefused() | TokenUnavailable():
            return str(error.args[0])
        case SaslAuthenticationFailed() if connection.oauth_token_url:
            return f"the broker refused the OAuth login: {error.args[0]}"
        case SaslAuthenticationFailed():
            return (
                f"the broker refused the {connection.sasl_mechanism} login of "
                f"{connection.sasl_user!r}: wrong user name or password"
            )
        case UnsupportedSaslMechanismError():
            return f"the broker does not offer {connection.sasl_mechanism}; check --sasl-mechanism"
        case IllegalSaslStateError():
            return "this port takes no SASL login; leave out the --sasl flags, or check the port"
        case ssl.SSLCertVerificationError():
            return (
                f"the broker's certificate is not trusted ({error.verify_message.rstrip('.')}); "
                "check --tls-ca and the host name"
            )
        case TimeoutError():
            return f"no answer in {PROBE_SECONDS} s; check the address, and whether it needs --tls"
        case socket.gaierror() | UnicodeError():
            return "the host name is not known"
        case ConnectionRefusedError():
            return "connection refused; start a broker (stream-alloc broker) or set --bootstrap"
        case ssl.SSLError() | ConnectionError() | KafkaError():
            return f"the broker closed the connection; {_security_hint(connection)}"
        case OSError(errno=int(number)):
            return os.strerror(number)
        case OSError():
            # A name with several addresses, none of which took the connection.
            return "no connection; start a broker (stream-alloc broker) or set --bootstrap"
    return f"it does not answer as Kafka does ({type(error).__name__})"


def _security_hint(connection: Connection) -> str:
    """A broker hangs up without a reason when its listener expects another kind of security."""
    guesses = ["may not speak TLS"] if connection.encrypted else ["may need --tls"]
    if connection.encrypted:
        guesses.append(
            "may not trust our --tls-cert" if connection.tls_cert else "may need --tls-cert"
        )
    if not connection.sasl_mechanism:
        guesses.append("may need --sasl-mechanism")
    return "this port " + ", or ".join(guesses)
