"""Simulated data together with their known answer."""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import mne
import numpy as np
import pandas as pd
import xarray as xr

from tmsnet._core.files import StrPath, atomic_path
from tmsnet.errors import InputError
from tmsnet.simulate._activity import lag_samples, mep_strength
from tmsnet.simulate._evoked import expected_response
from tmsnet.simulate._options import SimulationOptions

_FORMAT_VERSION = 1


@dataclass(frozen=True, eq=False, repr=False)
class Truth:
    """What an analysis of the simulation should find.

    Attributes
    ----------
    options
        What was simulated. Its `relays` are the paths of the evoked response.
    seed
        The seed that it was simulated with.
    sources
        `name, x, y, z, radius_mm` in MNI millimetres, as `make_rois` takes them.
    links
        `source, target, lag_ms, start_ms, stop_ms, strength, mep_strength, baseline_strength`. A
        link that is always on has no start or stop.
    trials
        `trial, onset_s, condition, mep_uv, mep_latency_ms`.
    evoked
        The average response in V, with no noise and no filter, at the average reference.
    series
        The sources' activity in A·m over (trial, roi, time), for the span of `epoch_ms`.
    artifacts
        `level, coil, line_freq_hz, bad_channels, blink_onsets_s` and each channel's `decay_tau_ms`.
        Empty if no artifacts were added.
    """

    options: SimulationOptions
    seed: int
    sources: pd.DataFrame
    links: pd.DataFrame
    trials: pd.DataFrame
    evoked: mne.Evoked
    series: xr.DataArray
    artifacts: dict[str, Any] = field(default_factory=dict)

    def __repr__(self) -> str:
        return f"<Truth | {len(self.sources)} sources, {len(self.links)} links, seed {self.seed}>"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Simulation:
    """A continuous recording or a set of trials, with its truth.

    Attributes
    ----------
    truth
        What an analysis should find.
    raw
        From `simulate_recording`.
    epochs
        From `simulate_epochs`.
    """

    truth: Truth
    raw: mne.io.BaseRaw | None = None
    epochs: mne.BaseEpochs | None = None

    def save(self, path: StrPath, *, overwrite: bool = False) -> list[Path]:
        """Write the data, and `<stem>-truth.json` beside them.

        Parameters
        ----------
        path
            The file: `.fif`, or for a continuous recording also `.vhdr` (BrainVision).
        overwrite
            Replace files that exist.

        Returns
        -------
        list of pathlib.Path
            The files written, `path` first.

        Raises
        ------
        InputError
            If the name has another ending, or a file exists and `overwrite` is false.
        """
        path = Path(path)
        files = [*self._data_files(path), path.with_name(f"{path.stem}-truth.json")]
        if not overwrite and (taken := [file for file in files if file.exists()]):
            raise InputError(f"{taken[0]} already exists. Choose another name, or overwrite it.")
        with atomic_path(path) as scratch:
            self._write_data(scratch)
            scratch.with_name(files[-1].name).write_text(_as_json(self.truth), encoding="utf-8")
            companions = [file for file in scratch.parent.iterdir() if file != scratch]
            return [path, *(file.replace(path.with_name(file.name)) for file in sorted(companions))]

    def _data_files(self, path: Path) -> list[Path]:
        if path.suffix == ".fif":
            return [path]
        if path.suffix == ".vhdr" and self.raw is not None:
            return [path.with_suffix(suffix) for suffix in (".vhdr", ".vmrk", ".eeg")]
        endings = ".fif" if self.raw is None else ".fif or .vhdr"
        raise InputError(
            f"Cannot write the simulation as '{path.name}'. End the name in {endings}."
        )

    def _write_data(self, path: Path) -> None:
        # MNE would warn of any file name that does not end in its own way.
        if self.epochs is not None:
            self.epochs.save(path, verbose="error")
        elif self.raw is not None and path.suffix == ".fif":
            self.raw.save(path, verbose="error")
        else:
            mne.export.export_raw(path, self.raw, verbose="error")
            with path.open("a", encoding="utf-8") as header:  # its last section is the comment
                header.write(f"{self.truth.evoked.info['description']}\n")

    def __repr__(self) -> str:
        kind = "trials" if self.raw is None else "pulses in a recording"
        return f"<Simulation | {len(self.truth.trials)} {kind}, seed {self.truth.seed}>"


def epoch_offsets(options: SimulationOptions) -> np.ndarray:
    """The samples of a trial, counted from the pulse."""
    first, last = (round(ms * options.sfreq / 1e3) for ms in options.epoch_ms)
    return np.arange(first, last + 1)


def make_truth(
    options: SimulationOptions,
    seed: int,
    info: mne.Info,
    gain: np.ndarray,
    trials: pd.DataFrame,
    series: np.ndarray,
) -> Truth:
    """`gain` is (channel, source), and `series` is (source, trial, time) at `epoch_offsets`."""
    times = epoch_offsets(options) / options.sfreq
    waves = expected_response(options, times, (trials["condition"] == "mep").mean())
    response = (gain - gain.mean(axis=0)) @ waves
    evoked = mne.EvokedArray(response, info, times[0], "truth", len(trials), verbose="warning")
    sources = [(source.name, *source.mni, source.radius_mm) for source in options.sources]
    links = [
        (
            link.source,
            link.target,
            1e3 * lag_samples(link, options.sfreq) / options.sfreq,
            *(link.window_ms or (np.nan, np.nan)),
            link.strength,
            mep_strength(link),
            link.baseline_strength if link.window_ms else link.strength,
        )
        for link in options.links
    ]
    link_columns = ["source", "target", "lag_ms", "start_ms", "stop_ms", "strength", "mep_strength"]
    link_columns += ["baseline_strength"]
    coords = {"trial": trials["trial"].to_numpy(), "roi": [s[0] for s in sources], "time": times}
    return Truth(
        options=options,
        seed=seed,
        sources=pd.DataFrame(sources, columns=["name", "x", "y", "z", "radius_mm"]),
        links=pd.DataFrame(links, columns=link_columns),
        trials=trials,
        evoked=evoked,
        series=xr.DataArray(series.transpose(1, 0, 2), coords, list(coords), name="series"),
    )


def _as_json(truth: Truth) -> str:
    tables = {"sources": truth.sources, "links": truth.links, "trials": truth.trials}
    document = {
        "format_version": _FORMAT_VERSION,
        "seed": int(truth.seed),
        "options": truth.options.model_dump(mode="json"),
        **{name: json.loads(table.to_json(orient="records")) for name, table in tables.items()},
        "artifacts": truth.artifacts,
    }
    return json.dumps(document, indent=1)
