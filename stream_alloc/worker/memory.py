"""Whether a worker's limits fit its container, so that a flood is rejected and does not kill it."""

import contextlib
import logging
from collections.abc import Iterable
from pathlib import Path

from stream_alloc.engine.limits import Limits

log = logging.getLogger(__name__)

# A container's limit, under versions 2 and 1 of Linux's control groups.
_LIMIT_FILES = (
    Path("/sys/fs/cgroup/memory.max"),
    Path("/sys/fs/cgroup/memory/memory.limit_in_bytes"),
)
# The interpreter, the kernels and the batches on their way.
_WORKER_BYTES = 2**30
# A restore holds a waiting record as it was fetched, as a row and as a page.
_COPIES_OF_WAITING = 3
# Beside its table: about 7 KB of its own, and its rows while they are being committed.
_MARKET_BYTES = 12 * 1024


def allowed_bytes(limits: Limits, partitions: int) -> int:
    """An estimate of what the limits let a worker hold once it is left with every partition."""
    markets = limits.table_bytes + _MARKET_BYTES * limits.open_markets
    return _WORKER_BYTES + partitions * (markets + _COPIES_OF_WAITING * limits.waiting_bytes)


def log_if_limits_exceed_memory(
    limits: Limits, partitions: int, files: Iterable[Path] = _LIMIT_FILES
) -> None:
    allowed = allowed_bytes(limits, partitions)
    for file in files:
        # Where there is no limit, the file is missing or says "max".
        with contextlib.suppress(OSError, ValueError):
            if (memory := int(file.read_text())) < allowed:
                # Not a warning: the defaults exceed most containers, and few loads reach them.
                log.info(
                    "The limits let %d partitions take %.1f GiB, and this container has %.1f GiB. "
                    "Lower the --max-* limits, or a flood can kill the worker",
                    *(partitions, allowed / 2**30, memory / 2**30),
                )
            return
