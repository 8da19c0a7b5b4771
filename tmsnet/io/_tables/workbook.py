"""The cells of an xlsx workbook, as text."""

import re
import warnings
import zipfile
from pathlib import Path
from typing import Any

from tmsnet._core.sizes import check_limit
from tmsnet.errors import InputError
from tmsnet.io._tables.text import MAX_TEXT_BYTES

_MAX_CELLS = 20_000_000


def is_workbook(path: Path) -> bool:
    """Whether the content, whatever the name, is a workbook. The old xls format is refused."""
    with path.open("rb") as stream:
        magic = stream.read(4)
    if magic == b"\xd0\xcf\x11\xe0":
        raise InputError(
            f"{path.name} is an old or password-protected Excel file. Save it as xlsx or CSV."
        )
    return magic == b"PK\x03\x04"


def read_sheets(path: Path) -> dict[str, list[tuple[int, list[str]]]]:
    """The numbered rows of each visible sheet."""
    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
        check_limit(size, MAX_TEXT_BYTES, f"unpacked bytes in {path.name}")
        values, formulas = _load(path, computed=True), _load(path, computed=False)
    except InputError:
        raise
    except (zipfile.BadZipFile, KeyError, OSError, ValueError, SyntaxError, TypeError) as error:
        raise InputError(
            f"{path.name} cannot be read as an xlsx workbook. Save it again as xlsx or CSV."
        ) from error
    sheets = {}
    for title, rows in values.items():
        # A formula that was never calculated has no stored value. Its text is not a number.
        merged = [
            [value or formula for value, formula in zip(row, typed, strict=True)]
            for row, typed in zip(rows, formulas[title], strict=True)
        ]
        sheets[title] = list(enumerate(merged, start=1))
    return sheets


def _load(path: Path, *, computed: bool) -> dict[str, list[list[str]]]:
    import openpyxl  # it refuses XML entities, through defusedxml

    sheets: dict[str, list[list[str]]] = {}
    n_cells = 0
    with path.open("rb") as stream, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles that it drops
        for sheet in openpyxl.load_workbook(stream, read_only=True, data_only=computed).worksheets:
            if sheet.sheet_state != "visible":
                continue
            sheet.reset_dimensions()  # some programs store a wrong size
            sheets[sheet.title] = []
            for row in sheet.iter_rows():
                n_cells += len(row) + 1
                check_limit(n_cells, _MAX_CELLS, f"cells in {path.name}")
                sheets[sheet.title].append([_cell_text(cell) for cell in row])
    return sheets


def _cell_text(cell: Any) -> str:
    value = cell.value
    if value is None:
        return "n/a" if cell.data_type == "str" else ""  # a formula whose result is ""
    if isinstance(value, int | float) and not isinstance(value, bool) and value == int(value):
        padded = re.fullmatch("0+", cell.number_format or "")  # subject 7, shown as 007
        return str(int(value)).zfill(len(padded[0]) if padded else 0)
    return str(value).strip()
