"""A table in any file format, as numbered rows of text cells."""

import itertools
import unicodedata
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple


class StoredNumber(str):
    """A number that the file stored as a number, so that its decimal mark is not in doubt."""

    __slots__ = ()


class Row(NamedTuple):
    line: int
    cells: list[str]
    # As the file has it, for a rejection. Formats that are not text have none.
    text: bytes | None = None
    # Why the row could not be split into cells.
    fault: str | None = None
    # A workbook's own cells, with their types and formats, for giving the row back.
    stored: Sequence[Any] = ()

    def cell(self, place: int) -> str:
        return self.cells[place] if place < len(self.cells) else ""

    def last_line(self) -> int:
        return self.line + self.text.count(b"\n") if self.text else self.line

    def raw(self) -> bytes:
        return ",".join(self.cells).encode(errors="replace") if self.text is None else self.text


class RowChunk(NamedTuple):
    """Consecutive rows, to be taken in one of two ways.

    `rows` always works, and leaves out empty rows. `columns` gives pyarrow string arrays of the
    asked width, a row to each line from `line` on, or None where the rows are not that regular.
    """

    line: int
    rows: Callable[[], list[Row]]
    columns: Callable[[int], list[Any] | None] = lambda width: None


@dataclass
class Table:
    """`head` is the first rows, from which the layout is worked out."""

    form: str
    head: list[Row]
    rest: Iterator[RowChunk]
    delimiter: str | None = None
    # Parquet names its columns apart from its rows, and says which of them hold numbers.
    names: list[str] | None = None
    number_columns: frozenset[int] = frozenset()
    sheet: str | None = None
    ends_in_head: bool = False
    # Takes the columns that are used, so that the later rows of others need not be converted.
    keep_only: Callable[[Collection[int]], None] = lambda used: None


HEAD_ROWS = 1000
# A header is looked for among this many.
TITLE_ROWS = 50


def cells_in(rows: Sequence[Row], place: int) -> list[str]:
    try:
        return [row.cells[place] for row in rows]
    except IndexError:
        return [row.cell(place) for row in rows]


def filled_cells_in(rows: Sequence[Row], place: int) -> list[str]:
    return list(filter(None, cells_in(rows, place)))


def in_chunks(rows: Iterator[Row]) -> Iterator[RowChunk]:
    while part := list(itertools.islice(rows, HEAD_ROWS)):
        yield RowChunk(part[0].line, part.copy)


def field_of_values(nested: Collection[str], plain_numbers: int) -> str | None:
    """Which of the fields that nest numbers has a value for each agent, if any.

    `plain_numbers` counts the fields that are one number each, which may be the agents instead.
    """
    named = [field for field in nested if folded(field) in ("values", "valuations")]
    if named or plain_numbers > 1:
        return next(iter(named), None)
    named = [field for field in nested if folded(field) in ("scores", "bids", "utilities", "value")]
    return next(iter(named or nested), None) if len(named or nested) == 1 else None


def tidy(cell: str) -> str:
    """Without padding, and with one spelling for text that looks the same."""
    if cell.isascii():
        return cell.strip(" \t\r\n\x00")
    text = cell.replace("\xa0", " ").replace("\u202f", " ").replace("\ufeff", "")
    return unicodedata.normalize("NFC", text.strip().strip("\x00\u200b"))


def first_line(error: Exception) -> str:
    """The first line of a library's error, which may have several."""
    return str(error).strip().partition("\n")[0] or type(error).__name__


def folded(name: str) -> str:
    """A name as it is matched: letter case, spaces, hyphens and underscores make no difference."""
    return " ".join(tidy(name).casefold().replace("_", " ").replace("-", " ").split()) or name


def spelling(agent: str) -> str:
    """The name without differences of case, spacing, Unicode form or a final full stop."""
    return folded(unicodedata.normalize("NFKC", agent).removesuffix("."))
