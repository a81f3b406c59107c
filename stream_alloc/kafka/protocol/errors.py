"""Sorts the broker's error codes into three kinds: retry, restart the task, or stop the worker."""

# aiokafka has no names for the newer codes.
from kafka import errors

from stream_alloc.errors import CannotRun

_BUSY = {
    errors.CoordinatorLoadInProgressError,
    # The last transaction's markers are not written yet. A leader reports that as the second.
    errors.ConcurrentTransactionsError,
    errors.NotEnoughReplicasError,
    errors.UnstableOffsetCommitError,
    errors.ThrottlingQuotaExceededError,
}
_STALE_METADATA = {
    errors.UnknownTopicOrPartitionError,
    errors.LeaderNotAvailableError,
    errors.NotLeaderForPartitionError,
    errors.ReplicaNotAvailableError,
    errors.CoordinatorNotAvailableError,
    errors.NotCoordinatorError,
    errors.KafkaStorageError,
    errors.FencedLeaderEpochError,
    errors.UnknownLeaderEpochError,
    errors.OffsetNotAvailableError,
    errors.ListenerNotFoundError,
}
_FENCED = {errors.InvalidProducerEpochError, errors.ProducerFencedError}
_FORBIDDEN = "this user's ACLs do not allow it"
_RENAME = "choose a --prefix that the cluster accepts"
_UNSUPPORTED = "use a broker that offers Kafka's transactions, and see its log"
# Refusals that the same request would meet again, each with its way out.
_PERMANENT = {
    errors.TopicAuthorizationFailedError: _FORBIDDEN,
    errors.GroupAuthorizationFailedError: _FORBIDDEN,
    errors.ClusterAuthorizationFailedError: _FORBIDDEN,
    errors.TransactionalIdAuthorizationFailedError: _FORBIDDEN,
    errors.InvalidTopicError: _RENAME,
    errors.InvalidGroupIdError: _RENAME,
    errors.InvalidTimestampError: (
        "correct this machine's clock, or raise the topic's message.timestamp.before.max.ms and "
        "message.timestamp.after.max.ms (message.timestamp.difference.max.ms before Kafka 3.6)"
    ),
    errors.InvalidRecordError: (
        "set the topic's cleanup.policy to delete if it is an output, and turn off any schema "
        "validation on it"
    ),
    errors.PolicyViolationError: "ask the cluster's operator to lift the policy for this prefix",
    errors.InvalidTransactionTimeoutError: "raise the brokers' transaction.max.timeout.ms",
    errors.InvalidSessionTimeoutError: (
        "set the brokers' group.min.session.timeout.ms and group.max.session.timeout.ms so that "
        "they allow 6000"
    ),
    errors.InconsistentGroupProtocolError: (
        "another kind of consumer is in this group: stop it, or give it a group of its own"
    ),
    errors.InvalidCommitOffsetSizeError: "raise max.message.bytes of __consumer_offsets",
    errors.UnsupportedForMessageFormatError: "raise the topic's message.format.version",
    errors.UnsupportedCompressionTypeError: "set the topic's compression.type to producer",
    errors.UnsupportedVersionError: _UNSUPPORTED,
    errors.InvalidRequestError: _UNSUPPORTED,
    errors.InvalidRequiredAcksError: _UNSUPPORTED,
    errors.InvalidFetchRequestError: _UNSUPPORTED,
}


class TaskRestartError(Exception):
    """The task no longer knows what is committed. It drops its memory and claims again."""


class UnconfirmedWrite(TaskRestartError):
    """The broker may have carried out a request, or may yet."""


class TransactionTimedOut(TaskRestartError):
    """A transaction has outlasted its timeout, or would under a quota."""

    def __init__(self, cause: str, share_sent: float, *, throttled: bool) -> None:
        super().__init__(cause)
        self.share_sent = share_sent
        self.throttled = throttled


class RetriableError(Exception):
    """The same request may safely be sent again."""

    def __init__(self, cause: str, *, stale_metadata: bool = True) -> None:
        super().__init__(cause)
        self.stale_metadata = stale_metadata


def is_permanent(code: int) -> bool:
    return errors.for_code(code) in _PERMANENT


def raise_for_code(code: int, action: str) -> None:
    error = errors.for_code(code)
    if error is errors.NoError:
        return
    cause = f"cannot {action}: {error.message} (error {code})"
    if error in _BUSY or error in _STALE_METADATA:
        raise RetriableError(cause, stale_metadata=error in _STALE_METADATA)
    if error in _PERMANENT:
        raise CannotRun(f"{cause}; {_PERMANENT[error]}")
    if error in _FENCED:
        raise TaskRestartError(f"cannot {action}: fenced by a later claim or a transaction timeout")
    raise TaskRestartError(cause)
