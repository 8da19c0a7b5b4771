"""Users' tables: any delimiter, decimal mark, header spelling or title, as text or xlsx."""

import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from itertools import count
from pathlib import Path

import numpy as np
import pandas as pd

from tmsnet._core.files import StrPath
from tmsnet._core.warning_kinds import warn
from tmsnet.errors import InputError
from tmsnet.io._tables.numbers import Mark, is_ambiguous, is_number, parse_number, proven_marks
from tmsnet.io._tables.text import existing_file, listing, read_text
from tmsnet.io._tables.workbook import is_workbook, read_sheets
from tmsnet.io._tables.written_tables import unguard

Row = tuple[int, list[str]]  # a line number and its cells

_DELIMITERS = ("\t", ";", ",", "|", " ")
_FULL_WIDTH = {code + 0xFEE0: chr(code) for code in range(33, 127)}
_ODD_SPACES = {0xA0: " ", 0x200B: ""}
_SUMMARY = re.compile(r"(?:total|sum|mean|average|median|sd|std|sem):?", re.IGNORECASE)
_MAX_TITLE_ROWS = 50
_TRUTHS = {"true": True, "false": False}
_MISSING_TEXT = {"", "n/a", "#n/a", "nan", "<na>", "null", "(null)"}
# These could be somebody's label, so they mean "missing" only among numbers.
_MISSING_NUMBER = _MISSING_TEXT | {"na", "n.a.", "none", "-", "--", "–", "—", ".", "?"}


def read_table(
    path: StrPath,
    *,
    required: Collection[str] = (),
    numeric: Collection[str] = (),
    aliases: Mapping[str, str] | None = None,
) -> pd.DataFrame:
    """Read a user's CSV, TSV or xlsx table.

    Headers become lower-case keys (`MEP (µV)` is `mep_uv`), which `aliases` then renames.

    Parameters
    ----------
    path
        The file.
    required
        The keys, once renamed, of columns that must exist and be filled.
    numeric
        The keys, once renamed, of columns that hold numbers if they exist.
    aliases
        The new name of each key that is to be renamed.

    Returns
    -------
    pandas.DataFrame
        Every named column, by its key: floats if it is in `numeric`, and otherwise text. A missing
        cell is NaN. No unit is converted.

    Raises
    ------
    InputError
        If the file cannot be read as a table with these columns, a required cell is empty, or a
        numeric one is no number.
    """
    known = {*required, *numeric}

    def rename(key: str) -> str:
        return (aliases or {}).get(key, key)

    def is_header(keys: Sequence[str]) -> bool:
        return set(required) <= set(keys) and (not known or bool(known & set(keys)))

    wanted = listing(required) if required else f"any of {listing(numeric)}"
    table = load_table(path, is_header, wanted, rename=rename)
    columns = {
        key: table.numbers(key, filled=key in required)
        if key in numeric
        else table.texts(key, filled=key in required)
        for key in table.keys
    }
    return pd.DataFrame(columns)


def column_key(header: str) -> str:
    """A header in lower case, with underscores for its spaces and punctuation."""
    text = unicodedata.normalize("NFKC", header).casefold().replace("μ", "u")
    return re.sub(r"[\W_]+", "_", text).strip("_")


@dataclass(frozen=True)
class Table:
    """The cells under a header, as text, with what is needed to point at a faulty one."""

    name: str
    keys: list[str]
    rows: list[Row]
    delimiter: str  # empty for a workbook

    def cells(self, key: str) -> list[str]:
        position = self.keys.index(key)
        return [cells[position] for _, cells in self.rows]

    def fault(self, row: int, key: str, problem: str) -> InputError:
        return InputError(f"{self.name}, line {self.rows[row][0]}, column '{key}': {problem}")

    def texts(self, key: str, *, filled: bool = False) -> pd.Series:
        cells = self._present(key, _MISSING_TEXT, filled)
        return pd.Series(
            [np.nan if c is None else re.sub(r"[\t\n]+", " ", unguard(c)) for c in cells],
            dtype=object,
        )

    def share_of_numbers(self, key: str) -> float:
        """How many of the cells that are not missing hold a number."""
        cells = [cell for cell in self._present(key, _MISSING_NUMBER, False) if cell]
        return sum(map(is_number, cells)) / max(len(cells), 1)

    def numbers(self, key: str, *, filled: bool = False) -> np.ndarray:
        cells = self._present(key, _MISSING_NUMBER, filled)
        mark = self._decimal_mark(key)
        values = np.full(len(cells), np.nan)
        for row, cell in enumerate(cells):
            if cell is None:
                continue
            value = parse_number(cell, mark)
            if value is None:
                raise self.fault(row, key, f"'{cell}' is not a number. Correct it, or write n/a.")
            values[row] = value
        return values

    def values(self, key: str) -> np.ndarray | pd.Series:
        """A column of unknown meaning: numbers if most cells are, truth values, or else text.

        An odd cell among numbers is missing, with a warning, so that it costs only itself.
        """
        if self.share_of_numbers(key) <= 0.5:
            texts = self.texts(key)
            truths = texts.map(lambda text: _TRUTHS.get(str(text).casefold()))
            is_truth = 0 < truths.count() == texts.count()
            return truths.astype("boolean") if is_truth else texts
        cells = self._present(key, _MISSING_NUMBER, False)
        try:
            mark = self._decimal_mark(key)
        except InputError as error:
            warn("table-reading", f"{error} Until then the column counts as text.")
            return self.texts(key)
        values = np.array([parse_number(cell or "", mark) for cell in cells], float)
        for row, cell in enumerate(cells):
            if cell is not None and np.isnan(values[row]):
                bound = parse_number(cell.removesuffix("+"), mark)  # BIDS caps ages as 89+
                values[row] = np.nan if bound is None else bound
                taken = "missing" if bound is None else f"{bound:g}"
                warn("table-reading", str(self.fault(row, key, f"'{cell}' was taken as {taken}.")))
        return values

    def _present(self, key: str, missing: set[str], filled: bool) -> list[str | None]:
        cells = [None if cell.casefold() in missing else cell for cell in self.cells(key)]
        if filled and None in cells:
            raise self.fault(cells.index(None), key, "a value is needed. Fill it in.")
        return cells

    def _decimal_mark(self, key: str) -> Mark:
        cells = self.cells(key)
        doubtful = next((row for row, cell in enumerate(cells) if is_ambiguous(cell)), None)
        proven = proven_marks(cells)
        if len(proven) == 2:
            row = next(row for row, cell in enumerate(cells) if proven_marks([cell]) == {","})
            raise self.fault(
                row, key, f"'{cells[row]}' has a decimal comma, and others a point. Use one mark."
            )
        if proven or doubtful is None:
            return proven.pop() if proven else "."
        elsewhere = proven_marks(cell for _, row_cells in self.rows for cell in row_cells)
        if len(elsewhere) == 1:
            return elsewhere.pop()
        # Semicolons are the sign of a locale with decimal commas, where 1.234 beside 987 is 1234.
        if "," in cells[doubtful] and self.delimiter == ";":
            return ","
        beside_whole = any(cell.lstrip("-").isdecimal() for cell in cells)
        if "." in cells[doubtful] and not (self.delimiter == ";" and beside_whole):
            return "."
        raise self.fault(
            doubtful,
            key,
            f"'{cells[doubtful]}' may have a decimal mark or a thousands separator. Save the "
            "table as xlsx, or with decimal points, tabs and no thousands separators.",
        )


def load_table(
    path: StrPath,
    is_header: Callable[[Sequence[str]], bool],
    wanted: str,
    *,
    rename: Callable[[str], str] = str,
    keep_twins: bool = False,
) -> Table:
    """The table under the first row whose keys satisfy `is_header`; `wanted` describes them.

    Headers with one key are refused, unless `keep_twins` gives each a key of its own.
    """
    path = existing_file(path)
    workbook = is_workbook(path)
    layouts = _sheets(path) if workbook else _layouts(path)
    found = {}
    for layout, rows in layouts.items():
        start = _find_header(rows, lambda cells: is_header([rename(column_key(c)) for c in cells]))
        if start is not None:
            found[layout] = rows[start:]
    if not found:
        first = next((rows[0][1] for rows in layouts.values() if rows), None)
        if first is None:
            raise InputError(f"{path.name} is empty.")
        raise InputError(
            f"{path.name} has no header row with the columns {wanted}. Its first row is "
            f"'{' '.join(first)[:120]}'. Add or rename the headers."
        )
    if workbook:
        layout = next(iter(found))
        if len(found) > 1:
            warn(
                "table-reading",
                f"Several sheets of {path.name} hold such a table. The first, '{layout}', "
                "was used.",
            )
    else:
        layout = max(found, key=lambda delimiter: _merit(delimiter, found[delimiter]))
    header = found[layout][0][1]
    keys = [rename(column_key(cell)) for cell in header]
    keys = _told_apart(path.name, header, keys) if keep_twins else keys
    return _make_table(path.name, found[layout], "" if workbook else layout, keys)


def _told_apart(name: str, header: list[str], keys: list[str]) -> list[str]:
    """`PANSS+` and `PANSS-` become `panss_plus` and `panss_minus`. Other twins are numbered."""
    distinct: list[str] = []
    for cell, key in zip(header, keys, strict=True):
        if key and keys.count(key) > 1:
            key = column_key(re.sub("[-−–]", " minus ", cell.replace("+", " plus ")))
        if key and key in distinct:
            key = next(k for n in count(2) if (k := f"{key}_{n}") not in [*keys, *distinct])
            warn(
                "table-reading",
                f"{name} has several columns like '{cell}'. This one is called {key}.",
            )
        distinct.append(key)
    return distinct


def _sheets(path: Path) -> dict[str, list[Row]]:
    return {title: _tidy(rows) for title, rows in read_sheets(path).items()}


def _layouts(path: Path) -> dict[str, list[Row]]:
    """The file's rows, as each possible delimiter would split them."""
    text = read_text(path)
    declared = re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE)
    if declared:
        return {declared[1]: _split(text[declared.end() - 1 :], declared[1], path.name)}
    delimiters = [d for d in _DELIMITERS if d in text or d == "\t"]
    return {delimiter: _split(text, delimiter, path.name) for delimiter in delimiters}


def _split(text: str, delimiter: str, name: str) -> list[Row]:
    if delimiter == " ":
        text = re.sub(r"(?m)^[ \t]+|[ \t]+$", "", text).replace("\t", " ")
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [(reader.line_num, cells) for cells in reader]
    except csv.Error as error:
        raise InputError(f"{name}, line {reader.line_num}: not a table ({error}).") from error
    return _tidy(rows)


def _tidy(rows: list[Row]) -> list[Row]:
    trimmed = [(line, [_trim(cell) for cell in cells]) for line, cells in rows]
    return [row for row in trimmed if any(row[1]) and not row[1][0].startswith("```")]


def _trim(cell: str) -> str:
    cell = unicodedata.normalize("NFC", cell).translate(_ODD_SPACES).strip()
    # A code or number typed in full width is plain. In other text, that is its own punctuation.
    narrow = cell.translate(_FULL_WIDTH)
    if (
        narrow != cell
        and narrow.isascii()
        and (is_number(narrow) or re.search("[０-９Ａ-Ｚａ-ｚ]", cell))
    ):
        cell = narrow
    kept_as_text = re.fullmatch(r'="(.*)"', cell)  # how exports protect leading zeros from Excel
    return kept_as_text[1] if kept_as_text else cell


def _width(cells: Sequence[str]) -> int:
    return sum(map(bool, cells))


def _find_header(rows: list[Row], is_header: Callable[[list[str]], bool]) -> int | None:
    """The first fitting row that is not a title, which is narrower than the rows below it."""
    fitting = [i for i, (_, cells) in enumerate(rows[:_MAX_TITLE_ROWS]) if is_header(cells)]
    if not fitting:
        return None
    usual = Counter(_width(cells) for _, cells in rows[::-1]).most_common(1)[0][0]
    wide = (i for i in fitting if _width(rows[i][1]) >= usual and not is_number(rows[i][1][-1]))
    return next(wide, fitting[0])


def _merit(delimiter: str, rows: list[Row]) -> tuple[bool, bool, float]:
    """The right delimiter splits the header, and gives the other rows as many cells."""
    size = len(rows[0][1])
    even = sum(len(cells) == size for _, cells in rows) / len(rows)
    if delimiter == " ":
        return size > 1 and even == 1, False, even
    return size > 1, True, even


def _make_table(name: str, rows: list[Row], delimiter: str, keys: list[str]) -> Table:
    (_, header), *body = rows
    repeated = [key for key, n in Counter(keys).items() if key and n > 1]
    if repeated:
        same = [f"'{cell}'" for cell, key in zip(header, keys, strict=True) if key == repeated[0]]
        raise InputError(f"{name}: the columns {listing(same)} mean the same. Keep one of them.")
    named = [position for position, key in enumerate(keys) if key]
    if not named:
        raise InputError(f"{name} has no header row. Name its columns.")
    _drop_summary_rows(name, body)
    kept = []
    for line, cells in body:
        if cells == header or (cells[0].startswith("#") and _is_comment(cells, header)):
            continue
        # Without its last cells a row is still clear; with more, its values have slipped.
        if any(cells[named[-1] + 1 :]) and (delimiter == "," or any(cells[len(header) :])):
            raise InputError(
                f"{name}, line {line} has more values than the header has names. Name every "
                "column; with decimal commas, separate the columns by semicolons or tabs."
            )
        if delimiter and any("\n" in cell and delimiter in cell for cell in cells):
            raise InputError(f"{name}: a quotation mark before line {line} is not closed.")
        padded = cells + [""] * (len(header) - len(cells))
        kept.append((line, [padded[position] for position in named]))
    if not kept:
        raise InputError(f"{name} has a header and no rows.")
    return Table(name, [keys[position] for position in named], kept, delimiter)


def _drop_summary_rows(name: str, body: list[Row]) -> None:
    labels = [next(filter(None, cells)) for _, cells in body]
    while len(body) > 1 and _SUMMARY.fullmatch(labels[-1]) and labels.count(labels[-1]) == 1:
        line, _ = body.pop()
        warn(
            "table-reading",
            f"{name}, line {line} ('{labels.pop()}') is a summary, and was left out.",
        )


def _is_comment(cells: list[str], header: list[str]) -> bool:
    if cells[0].casefold() == "#n/a":
        return False
    return _width(cells) < _width(header) or cells[0].startswith("# ") or cells[0] == "#"
