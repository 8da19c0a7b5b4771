"""Which process draws which figure, and when."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, Self

from tmsnet._core.files import scratch_folder
from tmsnet._core.progress import track
from tmsnet._core.threads import lending_a_core, usable_cores
from tmsnet._core.warning_kinds import repeat_warning, warn
from tmsnet._result import Result
from tmsnet.pipeline._drawing.helper import Message, messages, packed, unpacked
from tmsnet.pipeline._drawing.starting import start_helper
from tmsnet.pipeline._processes import Worker, end_worker, how_it_ended
from tmsnet.viz import FigureOptions

_MOST_HELPERS = 3  # each takes seconds to start, and most of a gigabyte
_FIGURES_WORTH_A_HELPER = 4


class _RefusedError(Exception):
    """A helper could not do what it was asked."""


class FigureQueue:
    """Context manager. Helpers draw each figure as soon as it is ready, and `finish` the rest.

    What a helper cannot do is left to `finish`, so every error is raised in the caller's process.
    """

    def __init__(self, options: FigureOptions) -> None:
        self._options = options
        self._waiting = options._wanted()
        self._ready: list[str] = []
        self._given_back: list[str] = []
        self._drawn: dict[str, list[Path] | None] = {}
        self._warnings: set[str] = set()
        self._failures: list[str] = []
        self._sent: dict[str, Any] = {}
        self._updates: list[Message] = []
        self._helpers: list[tuple[Worker, threading.Thread]] = []
        self._n_working = 0
        self._scratch: Path | None = None
        self._cleanup = ExitStack()
        self._closed = False
        self._changed = threading.Condition()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._dismiss()
        while self._helpers:
            process, thread = self._helpers.pop()
            with suppress(RuntimeError):  # Ctrl-C came before it had started
                thread.join()
            end_worker(process)
        self._cleanup.close()

    def start(self, folder: Path, *, compile_kernels: bool) -> None:
        """Start a helper for each spare core. They write below `folder`."""
        count = min(usable_cores() - 1, len(self._waiting) // _FIGURES_WORTH_A_HELPER)
        for number in range(min(count, _MOST_HELPERS)):
            if self._scratch is None:
                self._scratch = self._cleanup.enter_context(scratch_folder(folder.absolute()))
            try:
                process = start_helper()
            except OSError as error:
                self._failures.append(str(error))
                return
            setup = ("prepare", self._scratch, self._options, compile_kernels and number == 0)
            thread = threading.Thread(target=self._feed, args=(process, setup), daemon=True)
            with self._changed:
                self._n_working += 1
            self._helpers.append((process, thread))
            thread.start()

    def offer(self, step: str, result: Result) -> None:
        """`result` now holds this step."""
        names = [name for name in self._waiting if self._options._ready_after(name) == step]
        if not names or not self._n_working:
            return
        # No figure shows single trials. Steps replace the other parts, or add to dicts and lists.
        now = {
            key: part.copy() if isinstance(part, dict | list) else part
            for key, part in vars(result).items()
            if key != "epochs"
        }
        new = {k: part for k, part in now.items() if not _is_same(part, self._sent.get(k, ...))}
        update, self._sent = packed(("update", new)), now
        with self._changed:
            self._updates.append(update)
            self._waiting = [name for name in self._waiting if name not in names]
            self._ready += names
            self._changed.notify_all()

    def finish(self, result: Result, folder: Path) -> dict[str, list[Path]]:
        """Draw what is left, and return every figure's files, which are then in `folder`."""
        from tmsnet.viz import FIGURES
        from tmsnet.viz._internal import drawing, preview_path

        self._given_back += self._waiting
        self._waiting = []
        with drawing(folder, self._options) as drawer:
            for name in track(self._turns(), "Drawing figures", len(self._options._wanted())):
                if name is not None:
                    self._note(name, drawer.save(result, name), [])
        self._dismiss()
        for message in sorted(self._warnings):
            repeat_warning(message)
        if self._failures:
            warn(
                "housekeeping",
                "A helper process failed (%s), so its figures were drawn without it.",
                self._failures[0],
            )
        folder.mkdir(exist_ok=True)
        for files in filter(None, self._drawn.values()):
            for preview in filter(Path.is_file, map(preview_path, files)):
                preview.replace(folder / preview.name)
        return {
            name: [path.replace(folder / path.name) for path in paths]
            for name in FIGURES
            if (paths := self._drawn.get(name)) is not None
        }

    def _turns(self) -> Iterator[str | None]:
        """Once for each figure: its name to draw it here, or None when a helper has drawn it."""
        counted = 0
        while counted < len(self._options._wanted()):
            with self._changed:
                while len(self._drawn) == counted and (name := self._next_for_caller()) is None:
                    self._changed.wait(0.2)  # on Windows, Ctrl-C does not end an endless wait
                turn = name if len(self._drawn) == counted else None
            yield turn
            counted += 1

    def _next_for_caller(self) -> str | None:
        if self._given_back:
            return self._given_back.pop(0)
        flat = [name for name in self._ready if not self._options._is_rendered(name)]
        spare = flat or self._ready[2 * self._n_working :]
        if not spare:
            return None
        self._ready.remove(spare[0])
        return spare[0]

    def _next_for_helper(self) -> str | None:
        with self._changed:
            self._changed.wait_for(lambda: self._ready or self._closed)
            if self._closed:
                return None
            name = max(self._ready, key=self._options._is_rendered)
            self._ready.remove(name)
            return name

    def _note(self, name: str, paths: list[Path] | None, warnings: list[str]) -> None:
        with self._changed:
            self._drawn[name] = paths
            self._warnings.update(warnings)
            self._changed.notify_all()

    def _feed(self, process: Worker, setup: tuple[Any, ...]) -> None:
        """A thread for each helper, which hands it one figure after another."""
        name, n_updates, failure = None, 0, ""
        try:
            _ask(process, packed(setup))  # no core is lent for this, which nothing waits for
            while (name := self._next_for_helper()) is not None:
                with lending_a_core():
                    for update in self._updates[n_updates:]:
                        _ask(process, update)
                        n_updates += 1
                    self._note(name, *_ask(process, packed(("draw", name))))
        except _RefusedError as error:
            failure = str(error)
        except (OSError, EOFError):
            process.kill()
            process.wait()
            failure = how_it_ended(process)
        finally:
            with self._changed:
                self._n_working -= 1
                self._given_back += [name] if name else []
                self._failures += [failure] if failure and not self._closed else []
                self._changed.notify_all()

    def _dismiss(self) -> None:
        with self._changed:
            self._closed = True
            self._changed.notify_all()
        for process, _ in self._helpers:
            process.kill()


def _ask(process: Worker, request: Message) -> Any:
    assert process.stdin is not None and process.stdout is not None
    process.stdin.writelines(request)
    process.stdin.flush()
    if (reply := next(messages(process.stdout), None)) is None:
        raise EOFError
    succeeded, value = unpacked(reply)
    if not succeeded:
        raise _RefusedError(value)
    return value


def _is_same(part: Any, earlier: Any) -> bool:
    if isinstance(part, dict) and isinstance(earlier, dict):
        return list(part) == list(earlier) and all(part[key] is earlier[key] for key in part)
    if isinstance(part, list) and isinstance(earlier, list):
        return list(map(id, part)) == list(map(id, earlier))
    return part is earlier
