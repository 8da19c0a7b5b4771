"""A helper process, which draws one figure at a time of a result that it is sent in parts."""

import os
import pickle
import sys
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from importlib import metadata
from pathlib import Path
from typing import IO, Any

from tmsnet._core.files import cache_dir
from tmsnet.pipeline._folder.provenance import step_key
from tmsnet.pipeline._processes import serve

_HEADER = 8  # bytes, which give a message's length


def packed(value: Any) -> bytes:
    content = pickle.dumps(value, pickle.HIGHEST_PROTOCOL)
    return len(content).to_bytes(_HEADER) + content


def messages(stream: IO[bytes]) -> Iterator[bytes]:
    """The pickles in a stream, until it ends or breaks off."""
    while len(header := stream.read(_HEADER)) == _HEADER:
        if len(content := stream.read(int.from_bytes(header))) < int.from_bytes(header):
            return
        yield content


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

    def answer(self, message: bytes) -> bytes:
        """Whether the request succeeded, and its value or else what went wrong."""
        try:
            request, *arguments = pickle.loads(message)
            return packed((True, getattr(self, request)(*arguments)))
        except Exception as error:  # noqa: BLE001  # the parent does that work itself, and raises
            return packed((False, f"{type(error).__name__}: {error}"))


if __name__ == "__main__":
    serve(messages, _Helper().answer)
