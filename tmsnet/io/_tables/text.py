"""The one place where a user's file becomes text."""

import codecs
import re
import unicodedata
from collections.abc import Iterable
from pathlib import Path

from tmsnet._core.files import StrPath
from tmsnet._core.opened import note_opened
from tmsnet._core.sizes import check_limit
from tmsnet._core.warning_kinds import warn
from tmsnet.errors import InputError

MAX_TEXT_BYTES = 256 * 2**20

# UTF-32 comes first: its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: StrPath, *, encoding: str | None = None) -> str:
    """Read a text file. UTF-8, UTF-16 and UTF-32 are recognised.

    Parameters
    ----------
    path
        The file.
    encoding
        That of any other file. Without it, such a file is read as Western European Windows text,
        with a warning that shows a word that depends on that guess.

    Returns
    -------
    str
        The content, with `\\n` line ends, composed accents and no byte-order mark.

    Raises
    ------
    LimitError
        If the file is larger than 256 MiB.
    InputError
        If it cannot be opened, is not text, or is not valid in its encoding.
    """
    path = existing_file(path)
    check_text_size(path)
    text = _decode(path.read_bytes(), path.name, encoding).rstrip("\x00\x1a")
    if "\x00" in text:
        raise InputError(f"{path.name} is not a text file. Export it as text, CSV or TSV.")
    return unicodedata.normalize("NFC", re.sub("\r+\n|\r", "\n", text.replace("\ufeff", "")))


def check_text_size(path: Path) -> None:
    check_limit(path.stat().st_size, MAX_TEXT_BYTES, f"bytes of text in {path.name}")


def is_large(path: Path) -> bool:
    """Whether a file is larger than any text may be, and takes seconds to read through."""
    return path.is_file() and path.stat().st_size > MAX_TEXT_BYTES


def decode_label(label: bytes) -> str:
    """A name in a binary header: UTF-8 if it can be, and otherwise Western European."""
    try:
        return unicodedata.normalize("NFC", label.decode("utf-8"))
    except UnicodeDecodeError:
        return _western(label)


def existing_file(path: StrPath) -> Path:
    """A user's file that is about to be read. A stored step then depends on its content."""
    return note_opened(readable_file(path))


def readable_file(path: StrPath) -> Path:
    """The path of a readable file, or an error that says why it is not one."""
    path = Path(path).expanduser()
    if path.is_dir():
        raise InputError(f"{path} is a folder, where a file is needed.")
    if path.is_symlink() and not path.exists():
        raise InputError(
            f"{path} is a link to a file that is not there. If it belongs to a DataLad or "
            "git-annex data set, fetch it first."
        )
    try:
        with path.open("rb") as stream:
            start = stream.read(64)
    except FileNotFoundError as error:
        raise InputError(f"{path} does not exist. Check the path.") from error
    except OSError as error:
        raise InputError(f"{path} cannot be opened: {error.strerror}.") from error
    if start.startswith((b"version https://git-lfs", b"/annex/objects/")):
        raise InputError(f"{path} is a Git LFS or git-annex pointer. Fetch the real file first.")
    return path


def listing(items: Iterable[object], limit: int = 8) -> str:
    """The first few items, for a message."""
    texts = [str(item) for item in items]
    more = f" and {len(texts) - limit} more" if len(texts) > limit else ""
    return ", ".join(texts[:limit]) + more


def _decode(content: bytes, name: str, encoding: str | None) -> str:
    marked = next((code for mark, code in _BYTE_ORDER_MARKS if content.startswith(mark)), None)
    known = marked or _unmarked_utf16(content)
    if known is None:
        try:
            return content.decode("utf-8")
        except UnicodeDecodeError:
            if encoding is None:
                return _decode_western(content, name)
            if encoding == "cp1252":  # recorders add such lines to a header in UTF-8
                return "\n".join(map(decode_label, content.split(b"\n")))
            known = encoding
    try:
        return content.decode(known)
    except (UnicodeDecodeError, LookupError) as error:
        raise InputError(f"{name} is not valid {known} text. Save it again as UTF-8.") from error


def _unmarked_utf16(content: bytes) -> str | None:
    """Mostly ASCII text in UTF-16 has a zero in every other byte."""
    start = content[:4096]
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > 0.35 * len(start) and min(even, odd) <= 0.02 * len(start):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _western(content: bytes) -> str:
    try:
        return content.decode("cp1252")
    except UnicodeDecodeError:
        return content.decode("latin-1")


def _decode_western(content: bytes, name: str) -> str:
    text = _western(content)
    # µ and ° have the same bytes in nearly every Windows code page.
    doubtful = re.search(r"\w{0,20}[^\x00-\x7fµ°\xa0]\w{0,20}", text)
    if doubtful and "\x00" not in text:
        warn(
            "table-reading",
            f"{name} does not state its encoding and was read as Western European text, giving "
            f"'{doubtful.group()}'. If that is misspelt, save the file as UTF-8.",
        )
    return text
