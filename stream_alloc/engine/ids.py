"""The ids that a market has assigned lately, kept to refuse a repeat and to say who got it.

Each id is kept as a 128-bit hash in a ring, oldest overwritten first, and found through an
open-addressing index of the ring. Only the ring is stored.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from xxhash import xxh3_128_digest

from stream_alloc.codec.offers import NOBODY
from stream_alloc.engine.state.rows import STORED_ID
from stream_alloc.jit import Ints, deferred, inline, kernel

Slots = NDArray[np.int32]  # a position in the ring plus one; 0 is free

_PAGE_IDS = 64
_SMALLEST_RING = 16
# A holder is stored as her number, or as this less her number once the good is given up.
_GIVEN_UP = -3


class Holder(NamedTuple):
    number: int  # NOBODY if it was never assigned, or state format 1 stored it
    given_up: bool


def hash_ids(ids: list[str]) -> Ints:
    digests = bytearray().join(map(xxh3_128_digest, map(str.encode, ids)))
    return np.ndarray((len(ids), 2), np.int64, digests)


class IdWindow:
    __slots__ = ("_holders", "_rewritten", "_ring", "_saved_count", "_slots", "_window", "count")

    def __init__(self, window: int, count: int = 0, stored: bytes = b"") -> None:
        """`count` ids have been admitted so far, and `stored` is the joined pages of the ring."""
        self._window = window
        self.count = self._saved_count = count
        entries = np.frombuffer(stored, STORED_ID)
        if len(entries) != min(count, window):
            raise ValueError("the stored ids are not as many as the goods")
        self._ring, self._holders = entries["hash"], entries["holder"]
        self._rewritten: dict[int, None] = {}  # Pages. An empty set is three times the size.
        self._resize(len(entries))

    def possible_repeats(self, hashes: Ints) -> list[int]:
        """The positions of the ids that are in the window now, or stand earlier in `hashes`."""
        return _possible_repeats(self._ring, self._slots, hashes).tolist()  # type: ignore[no-any-return]

    def holder(self, hashes: Ints) -> Holder | None:
        """Who last got one id; None for a new id."""
        if (position := _position(self._ring, self._slots, hashes)) < 0:
            return None
        stored = self._holders.item(position)
        return Holder(stored, False) if stored >= NOBODY else Holder(_GIVEN_UP - stored, True)

    def give_up(self, hashes: Ints) -> None:
        """Remember one id as that of a good that was returned or withdrawn."""
        last = self.holder(hashes)
        self.admit_again(hashes, np.array([_GIVEN_UP - (last.number if last else NOBODY)]))

    def admit(self, hashes: Ints, holders: Ints) -> None:
        """Remember ids that are not in the window."""
        needed = min(self.count + len(hashes), self._window)
        if needed > len(self._ring):
            self._resize(needed)
        _admit(self._ring, self._holders, self._slots, self.count, self._window, hashes, holders)
        self.count += len(hashes)

    def admit_again(self, hashes: Ints, holders: Ints) -> None:
        """Remember one id, which keeps its place if it is still in the window."""
        if (position := _position(self._ring, self._slots, hashes)) < 0:
            return self.admit(hashes, holders)
        self._holders[position] = holders[0]
        self._rewritten[position // _PAGE_IDS] = None
        return None

    def changed_pages(self) -> Iterator[tuple[int, bytes]]:
        filled, pages = min(self.count, self._window), set(self._rewritten)
        at = max(self._saved_count, self.count - self._window)
        while at < self.count:
            page, within = divmod(at % self._window, _PAGE_IDS)
            pages.add(page)
            at += min(_PAGE_IDS, filled - page * _PAGE_IDS) - within
        self._saved_count, self._rewritten = self.count, {}
        for page in sorted(pages):
            yield page, _page(self._ring, self._holders, page * _PAGE_IDS, filled).tobytes()

    def _resize(self, needed: int) -> None:
        capacity = max(_SMALLEST_RING, 1 << (needed - 1).bit_length())
        filled, size = min(self.count, self._window), min(capacity, self._window)
        ring, holders = np.zeros((size, 2), np.int64), np.full(size, NOBODY, np.int32)
        ring[:filled], holders[:filled] = self._ring[:filled], self._holders[:filled]
        self._ring, self._holders = ring, holders
        self._slots: Slots = np.zeros(2 * capacity, np.int32)
        _index(ring, self._slots, filled)


@inline
def _find(ring: Ints, slots: Slots, first: int, second: int) -> int:
    """The slot that holds this hash, or the free one where it belongs."""
    mask = len(slots) - 1
    slot = first & mask
    while slots[slot] and (ring[slots[slot] - 1, 0] != first or ring[slots[slot] - 1, 1] != second):
        slot = (slot + 1) & mask
    return slot


@inline
def _forget(ring: Ints, slots: Slots, position: int) -> None:
    """Free a position's slot, and move back the entries that had been pushed past it."""
    mask = len(slots) - 1
    hole = _find(ring, slots, ring[position, 0], ring[position, 1])
    slot = (hole + 1) & mask
    while slots[slot]:
        home = ring[slots[slot] - 1, 0] & mask
        if (slot - home) & mask >= (slot - hole) & mask:
            slots[hole] = slots[slot]
            hole = slot
        slot = (slot + 1) & mask
    slots[hole] = 0


@deferred
def _index(ring: Ints, slots: Slots, filled: int) -> None:
    for position in range(filled):
        slots[_find(ring, slots, ring[position, 0], ring[position, 1])] = position + 1


@deferred
def _position(ring: Ints, slots: Slots, hashes: Ints) -> int:
    return int(slots[_find(ring, slots, hashes[0, 0], hashes[0, 1])]) - 1


@deferred
def _possible_repeats(ring: Ints, slots: Slots, hashes: Ints) -> Ints:
    size = 2
    while size < 4 * len(hashes):
        size *= 2
    earlier, repeats, count = np.zeros(size, np.int32), np.empty(len(hashes), np.int64), 0
    for row in range(len(hashes)):
        first, second = hashes[row, 0], hashes[row, 1]
        slot = _find(hashes, earlier, first, second)
        repeats[count] = row
        count += earlier[slot] != 0 or slots[_find(ring, slots, first, second)] != 0
        earlier[slot] = row + 1
    return repeats[:count]


@deferred
def _admit(
    ring: Ints, holders: Slots, slots: Slots, count: int, window: int, hashes: Ints, given_to: Ints
) -> None:
    for row in range(len(hashes)):
        position = (count + row) % window
        if count + row >= window:
            _forget(ring, slots, position)
        ring[position, 0], ring[position, 1] = hashes[row, 0], hashes[row, 1]
        holders[position] = given_to[row]
        slots[_find(ring, slots, hashes[row, 0], hashes[row, 1])] = position + 1


@kernel
def _page(ring: Ints, holders: Slots, first: int, filled: int) -> Slots:
    """The entries of one page as STORED_ID lays them out."""
    page = np.empty((min(_PAGE_IDS, filled - first), 5), np.int32)
    for at in range(len(page)):
        for half in range(2):
            page[at, 2 * half] = ring[first + at, half]
            page[at, 2 * half + 1] = ring[first + at, half] >> 32
        page[at, 4] = holders[first + at]
    return page
