"""A helper process, which draws one figure at a time of a result that it is sent in parts."""

import os
import pickle
import sys
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from importlib import metadata
from io import BufferedIOBase
from pathlib import Path
from typing import IO, Any, cast

from tmsnet._core.files import cache_dir
from tmsnet.pipeline._folder.provenance import step_key
from tmsnet.pipeline._processes import serve

Message = list[bytes | bytearray | memoryview]

_HEADER = 8  # bytes, which give a count or a length


def packed(value: Any) -> Message:
    """What to write to a stream. Arrays are not copied, so they must not change until then."""
    arrays: list[pickle.PickleBuffer] = []
    content = pickle.dumps(value, pickle.HIGHEST_PROTOCOL, buffer_callback=arrays.append)
    parts: Message = [content, *(array.raw() for array in arrays)]
    return [b"".join(n.to_bytes(_HEADER) for n in (len(parts), *map(len, parts))), *parts]


def messages(stream: IO[bytes]) -> Iterator[Message]:
    """What was packed into a stream, until it ends or breaks off."""

    def read(size: int) -> bytearray:
        if cast(BufferedIOBase, stream).readinto(part := bytearray(size)) < size:
            raise EOFError
        return part

    with suppress(EOFError):
        while True:
            sizes = [int.from_bytes(read(_HEADER)) for _ in range(int.from_bytes(read(_HEADER)))]
            yield [read(size) for size in sizes]


def unpacked(message: Message) -> Any:
    return pickle.loads(message[0], buffers=message[1:])


def _compile_once() -> None:
    """Compile the later steps' kernels into numba's cache, where the analysis will find them.

    Even asking that cache takes seconds, so an empty file says that this installation has done it.
    If the file is wrong or cannot be written, only time is lost.
    """
    installation = [__file__, Path(__file__).stat().st_mtime, os.environ.get("NUMBA_CACHE_DIR")]
    key = step_key(installation, metadata.version("numba"), sys.version)
    if (done := cache_dir() / f"compiled-{key[:16]}").exists():
        return
    from tmsnet.connectivity._internal import load_kernels
    from tmsnet.source import lempel_ziv

    lempel_ziv([[0, 1], [1, 0]])
    load_kernels()
    with suppress(OSError):  # the head model's cache warns of a folder that cannot be written
        done.parent.mkdir(parents=True, exist_ok=True)
        done.touch()


def _load_libraries() -> None:
    import tmsnet.viz._internal  # noqa: F401


class _Helper:
    """Each method answers the request of its name."""

    def __init__(self) -> None:
        self._parts: dict[str, Any] = {}
        self._open = ExitStack()  # until the process ends

    def prepare(self, folder: Path, options: Any, compile_kernels: bool) -> None:
        from tmsnet.viz._internal import drawing

        if compile_kernels:
            _compile_once()
        self._drawer = self._open.enter_context(drawing(folder, options))
        self._drawer.warm_up()

    def update(self, parts: dict[str, Any]) -> None:
        self._parts |= parts

    def draw(self, name: str) -> tuple[list[Path] | None, list[str]]:
        from tmsnet._result import Result
        from tmsnet.pipeline._warnings import collect_warnings

        with collect_warnings() as warnings:
            paths = self._drawer.save(Result(**self._parts), name)
        return paths, warnings

    def answer(self, message: Message) -> bytes:
        """Whether the request succeeded, and its value or else what went wrong."""
        try:
            request, *arguments = unpacked(message)
            return b"".join(packed((True, getattr(self, request)(*arguments))))
        except Exception as error:  # noqa: BLE001  # the parent does that work itself, and raises
            return b"".join(packed((False, f"{type(error).__name__}: {error}")))


if __name__ == "__main__":
    serve(messages, _Helper().answer, first=_load_libraries)
