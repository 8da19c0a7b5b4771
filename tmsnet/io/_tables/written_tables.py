"""The tables that tmsnet writes, and their exact inverse.

Text is quoted only where it would otherwise read as something else, so the quotes carry the type.
"""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from io import StringIO

import numpy as np
import pandas as pd

from tmsnet._core.files import StrPath, atomic_path
from tmsnet.errors import InputError
from tmsnet.io._tables.text import readable_file

_MISSING = "n/a"
_BOOLEANS = {"True": True, "False": False}
_INTEGER = re.compile(r"-?[0-9]+")
_FLOAT = re.compile(r"[+-]?(?:(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?|inf)")
_DIGITS = re.compile(r"[0-9.eE+-]+")
_FORMULA = re.compile(r"'*\s*[=+\-@＝＋－＠]")
# R takes ' for a quotation mark and # for a comment; a spreadsheet may split at , and ;
_NEEDS_QUOTES = re.compile(r"""["'#\t\r\n\ufeff]|[,;]\s*[=+\-@]|^\s|\s$|^$""")
_CELL = re.compile(r'("[^"]*(?:""[^"]*)*"|[^\t\r\n"]*)(\t|\r?\n)')

Value = str | float | int | bool | None


def write_table(table: pd.DataFrame, path: StrPath) -> None:
    """Write a table as UTF-8 TSV, with `n/a` for missing values.

    Parameters
    ----------
    table
        Written without its index. Text that a spreadsheet would run as a formula gets a leading
        apostrophe.
    path
        The file, which appears whole or not at all.
    """
    columns = [[_format(str(name)), *_cells(column)] for name, column in table.items()]
    text = "".join([line + "\n" for line in map("\t".join, zip(*columns, strict=True))])
    with atomic_path(path) as scratch:
        scratch.write_text(text, encoding="utf-8", newline="")


def read_written_table(path: StrPath) -> pd.DataFrame:
    """Read a file from `write_table`.

    Parameters
    ----------
    path
        The TSV file, such as a table in a result folder.

    Returns
    -------
    pandas.DataFrame
        The values and types that were written: subject "01" stays text.

    Raises
    ------
    InputError
        If the file is missing or damaged, or another program saved it in another form.
    """
    path = readable_file(path)
    try:
        by_column = _cells_by_column(path.read_bytes().decode("utf-8"))
        columns = {_parse(cells[0]): _column(cells[1:]) for cells in by_column}
    except ValueError as error:
        raise InputError(
            f"{path} is damaged, or was saved by another program. Run tmsnet again to rewrite it."
        ) from error
    return pd.DataFrame(columns)


def unguard(text: str) -> str:
    """Remove the apostrophe that keeps a spreadsheet from running `text`."""
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def _cells(column: pd.Series) -> list[str]:
    if column.dtype == np.float64:
        bits, codes = np.unique(column.to_numpy().view(np.int64), return_inverse=True)
        texts = [_MISSING if value != value else str(value) for value in bits.view(float).tolist()]
        return np.array(texts, object)[codes].tolist()
    if isinstance(column.dtype, pd.StringDtype):
        codes, distinct = pd.factorize(column)
        return np.array([*map(_format, distinct), _MISSING], object)[codes].tolist()
    return list(map(_format, column.array))


def _format(value: object) -> str:
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return _MISSING
    if isinstance(value, bool | int | float | np.bool_ | np.number):
        return str(value)
    text = str(value)
    if text == _MISSING or text in _BOOLEANS or _FLOAT.fullmatch(text):
        return f'"{text}"'
    if _FORMULA.match(text):
        text = f"'{text}"
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def _cells_by_column(text: str) -> list[Sequence[str]]:
    is_plain = text.endswith("\n") and not any(odd in text for odd in '"\r\0\ufeff')
    tabs = {line.count("\t") for line in text[:-1].split("\n")} if is_plain else set()
    if len(tabs) == 1 and tabs.pop():  # pandas splits such text several times faster
        table = pd.read_csv(
            StringIO(text), sep="\t", header=None, dtype=object, na_filter=False,
            skip_blank_lines=False,
        )  # fmt: skip
        return [cells.to_numpy() for _, cells in table.items()]
    return list(zip(*_rows(text), strict=True))


def _rows(text: str) -> Iterator[list[str]]:
    row: list[str] = []
    position = 0
    while position < len(text) or row:
        match = _CELL.match(text, position)
        if match is None:
            raise ValueError("unfinished row")
        row.append(match[1])
        position = match.end()
        if match[2] != "\t":
            yield row
            row = []


def _parse(cell: str) -> Value:
    if cell.startswith('"'):
        return unguard(cell[1:-1].replace('""', '"'))
    if cell == _MISSING:
        return None
    if _INTEGER.fullmatch(cell):
        return int(cell)
    return float(cell) if _FLOAT.fullmatch(cell) else _BOOLEANS.get(cell, cell)


def _column(cells: Sequence[str]) -> pd.Series:
    """Long tables repeat most cells, so each distinct one is read once."""
    codes, distinct = pd.factorize(np.asarray(cells, object))
    return _values(distinct.tolist()).take(codes).reset_index(drop=True)


def _values(cells: Sequence[str]) -> pd.Series:
    digits = "".join(cells).replace(_MISSING, "")
    if "." in digits and _DIGITS.fullmatch(digits):
        with suppress(ValueError):  # text such as 1.2.3
            return pd.Series(np.array([np.nan if c == _MISSING else float(c) for c in cells]))
    values = list(map(_parse, cells))
    kinds = set(map(type, values))
    if kinds == {int, type(None)}:
        return pd.Series(values, dtype="Int64")
    if kinds == {bool, type(None)}:
        return pd.Series(values, dtype="boolean")
    return pd.Series([np.nan if value is None else value for value in values])
