"""Which process draws which figure, and when."""

from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from tmsnet._core.files import scratch_folder
from tmsnet._core.progress import track
from tmsnet._core.threads import lending_a_core, usable_cores
from tmsnet._core.warning_kinds import repeat_warning, warn
from tmsnet._result import Result
from tmsnet.pipeline._drawing import helper
from tmsnet.pipeline._memory import usable_memory_gib
from tmsnet.pipeline._processes import Pool, WorkerError
from tmsnet.viz import FigureOptions
from tmsnet.viz import _internal as viz

_MOST_HELPERS = 3  # each takes seconds to start
_FIGURES_WORTH_A_HELPER = 4
_ANALYSIS_GIB, _HELPER_GIB = 2, 1  # their peaks, rounded up, with 1,000 trials of 64 channels


def helper_count(n_figures: int) -> int:
    """One for each spare core, as far as the memory and the work go."""
    fitting = int((usable_memory_gib() - _ANALYSIS_GIB) // _HELPER_GIB)
    worthwhile = n_figures // _FIGURES_WORTH_A_HELPER
    return max(0, min(usable_cores() - 1, fitting, worthwhile, _MOST_HELPERS))


class FigureQueue(ExitStack):
    """Context manager. Helpers draw each figure as soon as it is ready, and `finish` the rest.

    What a helper cannot do is left to `finish`, so every error is raised in the caller's process.
    """

    def __init__(self, options: FigureOptions) -> None:
        super().__init__()
        self._options = options
        # Helpers work from the front, so that the main process seldom has to load VTK.
        self._names = sorted(
            options._wanted(), key=lambda name: not viz.CATALOGUE[name].is_rendered
        )
        self._n_helpers = 0
        self._jobs: dict[str, Future[Any]] = {}
        self._sent: dict[str, Any] = {}
        self._failure = ""

    def start(self, folder: Path, *, compile_kernels: bool) -> None:
        """Start the helpers. They write below `folder`."""
        self._n_helpers = helper_count(len(self._names))
        if not self._n_helpers:
            return
        self._scratch = self.enter_context(scratch_folder(folder.absolute()))
        self._pool = Pool(self._n_helpers)
        self.callback(self._pool.close)
        for number in range(self._n_helpers):
            compiles = compile_kernels and number == 0
            self._pool.threads.submit(self._in_helper, helper.prepare, compiles)

    def offer(self, step: str, result: Result) -> None:
        """`result` now holds this step."""
        ready = [name for name in self._names if viz.CATALOGUE[name].step(self._options) == step]
        if not ready or not self._n_helpers:
            return
        # No figure shows single trials. Steps replace the other parts, or add to dicts and lists.
        now = {
            key: part.copy() if isinstance(part, dict | list) else part
            for key, part in vars(result).items()
            if key != "epochs"
        }
        new = {k: part for k, part in now.items() if not _is_same(part, self._sent.get(k, ...))}
        self._pool.share(helper.update, new)
        self._sent = now
        for name in self._names:  # those that still wait are queued again, to keep the order
            if name in ready or (name in self._jobs and self._jobs[name].cancel()):
                self._jobs[name] = self._pool.threads.submit(self._draw_in_helper, name)

    def finish(self, result: Result, folder: Path) -> dict[str, list[Path]]:
        """Draw what is left, and return every figure's files, which are then in `folder`."""
        subject, drawn = viz.Subject(result, self._options), {}
        folder.mkdir(exist_ok=True)
        with viz.rendering():
            for name, reply in track(self._turns(), "Drawing figures", len(self._names)):
                paths, warnings = reply or (viz.save_figure(subject, name, folder), [])
                for message in warnings:
                    repeat_warning(message)
                if paths is not None:
                    drawn[name] = [path.replace(folder / path.name) for path in paths]
        if self._failure:
            warn(
                "housekeeping",
                "A helper process failed (%s), so its figures were drawn without it.",
                self._failure,
            )
        self.close()
        return {name: drawn[name] for name in viz.CATALOGUE if name in drawn}

    def _turns(self) -> Iterator[tuple[str, Any]]:
        """Each figure's name with a helper's reply, or with None to draw it here."""
        left = []
        for name in reversed(self._names):
            if name not in self._jobs or self._take_back(name):
                yield name, None
            else:
                left.append(name)
        for name in reversed(left):
            while not wait([self._jobs[name]], 0.2).done:
                pass  # on Windows, Ctrl-C does not end an endless wait
            yield name, self._jobs[name].result()

    def _take_back(self, name: str) -> bool:
        """Whether to draw it here. Loading VTK pays only if the helpers are far behind."""
        n_waiting = sum(not (job.running() or job.done()) for job in self._jobs.values())
        is_worth_it = not viz.CATALOGUE[name].is_rendered or n_waiting > 2 * self._n_helpers
        return is_worth_it and self._jobs[name].cancel()

    def _draw_in_helper(self, name: str) -> Any:
        with lending_a_core():
            return self._in_helper(helper.draw, name, self._scratch, self._options)

    def _in_helper(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """The call's value, or None once a helper has failed."""
        try:
            return None if self._failure else self._pool.call(function, *arguments)
        except WorkerError as error:
            self._failure = self._failure or str(error)
            return None


def _is_same(part: Any, earlier: Any) -> bool:
    if isinstance(part, dict) and isinstance(earlier, dict):
        return list(part) == list(earlier) and all(part[key] is earlier[key] for key in part)
    if isinstance(part, list) and isinstance(earlier, list):
        return list(map(id, part)) == list(map(id, earlier))
    return part is earlier
