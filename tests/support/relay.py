"""A local cluster that workers reach through relays, whose connections a test can break."""

import contextlib
import socket
import struct
import threading

from stream_alloc.local.cluster import Cluster
from stream_alloc.local.nodes import LOOPBACK, free_port

_PASSWORD = "password"
END_TXN = 26


def login(user):
    """The settings with which a user logs in to a RelayedCluster."""
    return {"sasl_mechanism": "PLAIN", "sasl_user": user, "sasl_password": _PASSWORD}


class Relay:
    """Passes connections on to one loopback port. While `down`, it resets each new one.

    While `one_way`, requests arrive and their responses are lost. A `reset` ends that.
    `before_request` gets each small request's API key. It may wait, or raise OSError to lose it.
    """

    def __init__(self, target_port):
        self.port = free_port()
        self.down = self.one_way = False
        self.before_request = None
        self.target_port = target_port
        self._server = socket.create_server((LOOPBACK, self.port))
        self._sockets = set()
        threading.Thread(target=self._accept, daemon=True).start()

    def reset(self):
        self.one_way = False
        for each in list(self._sockets):
            self._abort(each)

    def close(self):
        self._abort(self._server)
        self.reset()

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                near, _ = self._server.accept()
                far = socket.socket()
                if self.down or far.connect_ex((LOOPBACK, self.target_port)):
                    self._abort(near)
                    far.close()
                    continue
                self._sockets |= {near, far}
                for way in ((near, far, False), (far, near, True)):
                    threading.Thread(target=self._pump, args=way, daemon=True).start()

    def _pump(self, source, sink, responses):
        losing = False  # Once bytes are lost, no later ones may pass.
        with contextlib.suppress(OSError):
            sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while data := source.recv(2**18):
                is_request = not responses and int.from_bytes(data[:4]) == len(data) - 4
                if is_request and (hook := self.before_request):
                    hook(int.from_bytes(data[4:6]))
                if not (losing := losing or (responses and self.one_way)):
                    sink.sendall(data)
        self._abort(source)
        self._abort(sink)

    def _abort(self, each):
        self._sockets.discard(each)
        with contextlib.suppress(OSError):
            # Closing with no time to linger sends a reset. The shutdown wakes our own reader.
            each.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
            each.shutdown(socket.SHUT_RD)
        each.close()


class RelayedCluster(Cluster):
    """`bootstrap` is the direct way in, and `relayed` the way that can be broken.

    With `users`, that way and any further `listeners` need a login.
    """

    def __init__(self, nodes=1, overrides=None, users=(), listeners=()):
        protocols = dict.fromkeys(
            ["RELAYED", *listeners], "SASL_PLAINTEXT" if users else "PLAINTEXT"
        )
        accounts = " ".join(f'user_{user}="{_PASSWORD}"' for user in users)
        module = f"org.apache.kafka.common.security.plain.PlainLoginModule required {accounts};"
        logins = {
            f"listener.name.{name.lower()}.plain.sasl.jaas.config": module for name in protocols
        }
        logins["sasl.enabled.mechanisms"] = "PLAIN"
        super().__init__(
            nodes, overrides=(logins if users else {}) | (overrides or {}), listeners=protocols
        )
        self.relays = {node: Relay(self.port("RELAYED", node)) for node in self.nodes}
        self.relayed = ",".join(f"{LOOPBACK}:{relay.port}" for relay in self.relays.values())

    def port(self, listener, node=1):
        return int(self.address(listener, node).rpartition(":")[2])

    def reset_connections(self):
        for relay in self.relays.values():
            relay.reset()

    def set_outage(self, down):
        for relay in self.relays.values():
            relay.down = down
            if down:
                relay.reset()

    def stop(self):
        for relay in self.relays.values():
            relay.close()
        super().stop()

    def _settings(self, node):
        settings = super()._settings(node)
        direct, relayed = self.address("RELAYED", node), f"{LOOPBACK}:{self.relays[node].port}"
        settings["advertised.listeners"] = settings["advertised.listeners"].replace(direct, relayed)
        return settings
