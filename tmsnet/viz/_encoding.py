"""A figure's pixels as a PNG file, and as the smaller JPEG that a report embeds."""

import io
import struct
import zlib
from pathlib import Path

import numpy as np
from PIL import Image

_SIGNATURE = b"\x89PNG\r\n\x1a\n"
_UP_FILTER = 2
_ROWS_AT_ONCE = 64
_INCHES_PER_METRE = 1 / 0.0254
_LARGEST_PREVIEW = (2400, 16000)  # pixels; a figure of the usual width needs no scaling


def write_png(picture: Image.Image, path: Path, dpi: int) -> None:
    """Write 8-bit RGB in under half of Pillow's time, at about the same size.

    Pillow tries each of the format's filters on every row. For figures, which are mostly flat
    colour, the difference from the row above compresses as well.
    """
    width, height = picture.size
    compressor, pieces = zlib.compressobj(2), []
    above = np.zeros(3 * width, np.uint8)
    for top in range(0, height, _ROWS_AT_ONCE):
        strip = picture.crop((0, top, width, min(top + _ROWS_AT_ONCE, height)))
        rows = np.frombuffer(strip.tobytes("raw", "RGB"), np.uint8).reshape(-1, 3 * width)
        filtered = np.empty((len(rows), 1 + 3 * width), np.uint8)
        filtered[:, 0] = _UP_FILTER
        filtered[0, 1:] = rows[0] - above
        np.subtract(rows[1:], rows[:-1], out=filtered[1:, 1:])
        pieces.append(compressor.compress(filtered.data))
        above = rows[-1]
    per_metre = round(dpi * _INCHES_PER_METRE)
    chunks = {
        b"IHDR": struct.pack(">IIBBBBB", width, height, 8, 2, 0, 0, 0),
        b"pHYs": struct.pack(">IIB", per_metre, per_metre, 1),
        b"IDAT": b"".join([*pieces, compressor.flush()]),
        b"IEND": b"",
    }
    with path.open("wb") as file:
        file.write(_SIGNATURE)
        for kind, content in chunks.items():
            checksum = zlib.crc32(content, zlib.crc32(kind))
            file.writelines([len(content).to_bytes(4), kind, content, checksum.to_bytes(4)])


def preview_path(figure: Path) -> Path:
    """Where a run leaves a figure's preview for its report. Hidden files are not stored."""
    return figure.with_name(f".{figure.name}.preview")


def as_preview(picture: Image.Image) -> bytes:
    """The JPEG of an RGB picture, which may be shrunk in place."""
    picture.thumbnail(_LARGEST_PREVIEW, Image.Resampling.HAMMING)
    buffer = io.BytesIO()
    picture.save(buffer, "JPEG", quality=80)
    return buffer.getvalue()


def preview_of(png: Path) -> bytes:
    """The JPEG of a PNG file."""
    if preview_path(png).is_file():
        return preview_path(png).read_bytes()
    with Image.open(png) as picture:
        return as_preview(picture.convert("RGB"))
