"""Many byte strings in one buffer, so that a kernel can read them and none is a Python object."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stream_alloc.jit import Ints, deferred, step

Buffer = NDArray[np.uint8]

NULL = -1


class ByteColumn(Sequence[Any]):
    """Item k is `data[starts[k]:][:sizes[k]]`, or None if its size is NULL."""

    __slots__ = ("data", "sizes", "starts")

    def __init__(self, data: bytes, starts: Ints, sizes: Ints) -> None:
        self.data, self.starts, self.sizes = data, starts, sizes

    @classmethod
    def of(cls, items: Sequence[bytes | None]) -> "ByteColumn":
        if isinstance(items, ByteColumn):
            return items
        sizes = np.array([NULL if item is None else len(item) for item in items], np.int64)
        return cls(b"".join(filter(None, items)), _end_to_end(sizes), sizes)

    @classmethod
    def joined(cls, columns: Sequence["ByteColumn"]) -> "ByteColumn":
        if len(columns) == 1:
            return columns[0]
        buffers, starts, sizes = zip(*[column.arrays for column in columns], strict=True)
        shifts = np.cumsum([0, *map(len, buffers)])[:-1].repeat(list(map(len, sizes)))
        return cls(b"".join(buffers), np.concatenate(starts) + shifts, np.concatenate(sizes))

    @classmethod
    def of_lines(cls, data: bytes) -> "ByteColumn":
        """Each item ends with a line feed, and holds none."""
        ends = np.flatnonzero(np.frombuffer(data, np.uint8) == ord("\n"))
        sizes = np.diff(ends, prepend=-1) - 1
        return cls(data, ends - sizes, sizes)

    @property
    def arrays(self) -> tuple[bytes, Ints, Ints]:
        """As a kernel takes it."""
        return self.data, self.starts, self.sizes

    def select(self, positions: Ints) -> "ByteColumn":
        return ByteColumn(self.data, self.starts[positions], self.sizes[positions])

    def pick(self, positions: list[int]) -> list[bytes | None]:
        spans = zip(self.starts[positions].tolist(), self.sizes[positions].tolist(), strict=True)
        return [None if size == NULL else self.data[start : start + size] for start, size in spans]

    def __len__(self) -> int:
        return len(self.sizes)

    def __iter__(self) -> Iterator[Any]:
        for start, size in zip(self.starts.tolist(), self.sizes.tolist(), strict=True):
            yield None if size == NULL else self.data[start : start + size]

    def __getitem__(self, index: int | slice) -> Any:
        if isinstance(index, slice):
            return ByteColumn(self.data, self.starts[index], self.sizes[index])
        start, size = self.starts.item(index), self.sizes.item(index)
        return None if size == NULL else self.data[start : start + size]


NO_ITEMS = ByteColumn(b"", np.empty(0, np.int64), np.empty(0, np.int64))


@deferred
def _end_to_end(sizes: Ints) -> Ints:
    starts, start = np.empty(len(sizes), np.int64), 0
    for item in range(len(sizes)):
        starts[item] = start
        start += max(sizes[item], 0)
    return starts


@step
def copy(source: bytes, start: int, size: int, target: Buffer, at: int) -> int:
    """Write `size` bytes at `at`, and return the place after them."""
    # Unsigned indexes cannot count from the end, which lets the compiler copy many at a time.
    for byte in range(size):
        target[np.uint64(at + byte)] = source[np.uint64(start + byte)]
    return at + max(size, 0)
