"""Which rows of a BIDS `events.tsv` belong to which trial."""

from pathlib import Path

import mne
import numpy as np
import pandas as pd

from tmsnet._core.warning_kinds import warn
from tmsnet.io._recordings.bids import has_sidecar_events, sidecar_events, sidecar_markers
from tmsnet.io._recordings.markers import trial_labels

_REACH_S = 0.05  # an event this near a pulse is that pulse's
_MOST = 0.8  # of the epochs have a row of their own on the right time axis, and few on a wrong one
_IDENTITY = ("trial", "onset_s", "marker")  # cleaning takes these from the metadata


def rows_at_pulses(events: pd.DataFrame, times: np.ndarray, pulses: pd.DataFrame) -> pd.DataFrame:
    """A pulse can have several rows. Each cell comes from the first of them that fills it.

    The row that gave the pulse its marker comes first, then others at the pulse, and then those
    that last over it, such as a block's.
    """
    lengths = pd.to_numeric(events.get("duration", pd.Series(0, events.index)), errors="coerce")
    kinds = events.get("trial_type", pd.Series("", events.index)).to_numpy()
    leads = pulses.get("isi_ms", pd.Series(0, pulses.index)).fillna(0) / 1e3
    own, found = [], []
    for number, (onset, marker, lead) in enumerate(
        zip(pulses["onset_s"], pulses["marker"], leads, strict=True)
    ):
        gap = np.minimum(np.abs(times - onset), np.abs(times - onset + lead))
        near = gap <= _REACH_S
        rows = np.flatnonzero(near | ((times < onset) & (times + lengths.to_numpy() > onset)))
        rows = rows[np.lexsort((gap[rows], kinds[rows] != marker, ~near[rows]))]
        own += [number] * len(rows)
        found += rows.tolist()
    return events.iloc[found].groupby(np.array(own, int)).first().reindex(range(len(pulses)))


def add_sidecar_events(epochs: mne.BaseEpochs, path: Path) -> None:
    """Put each epoch's row of `events.tsv` into its metadata, with its label as `marker`."""
    if not has_sidecar_events(path):
        return
    events = sidecar_events(path)
    matched = None if events is None or events.empty else _match(epochs, events, path.name)
    if events is None or matched is None:
        warn(
            "trial-matching",
            f"The events.tsv of {path.name} was not used: its rows fit the {len(epochs)} epochs "
            "neither by their onsets nor in number. Give one row for each epoch.",
        )
        return
    times, zeros = matched
    labels = sidecar_markers(path)
    at_zero = [[x for x in labels[np.abs(times - zero) <= _REACH_S] if x] for zero in zeros]
    markers = trial_labels(at_zero)
    rows = rows_at_pulses(events, times, pd.DataFrame({"onset_s": zeros, "marker": markers}))
    rows = rows.rename(columns={name: f"event_{name}" for name in _IDENTITY})
    own = metadata_of(epochs)
    if any(at_zero):
        former = own.get("marker", event_names(epochs))
        rows["marker"] = np.where(list(map(bool, at_zero)), markers, former)
    rows = rows.drop(columns=[name for name in rows if name in own and rows[name].isna().all()])
    epochs.metadata = own.assign(**rows)


def metadata_of(epochs: mne.BaseEpochs) -> pd.DataFrame:
    """A row for each epoch, counted from 0, even if there are no columns."""
    if epochs.metadata is None:
        return pd.DataFrame(index=range(len(epochs)))
    return epochs.metadata.reset_index(drop=True)


def event_names(epochs: mne.BaseEpochs) -> list[str]:
    names = {code: name for name, code in epochs.event_id.items()}
    return [names[code] for code in epochs.events[:, 2]]


def _match(
    epochs: mne.BaseEpochs, events: pd.DataFrame, name: str
) -> tuple[np.ndarray, np.ndarray] | None:
    """The times of the rows, and those of the epochs on the same axis."""
    onsets = events["onset"].to_numpy(float)
    axes = _time_axes(epochs)
    shares = [_share_with_a_row(zeros, onsets) for zeros in axes]
    if max(shares) >= _MOST:
        return onsets, axes[int(np.argmax(shares))]
    if len(onsets) not in (len(epochs), len(epochs.drop_log)):
        return None
    warn(
        "trial-matching",
        f"The onsets in the events.tsv of {name} are not the times of its epochs, so the rows were "
        "matched to them in order.",
    )
    places = np.arange(len(epochs)) if len(onsets) == len(epochs) else epochs.selection
    apart = 1 + 2 * np.nan_to_num(pd.to_numeric(events.get("duration", 0), errors="coerce")).max()
    return apart * np.arange(len(onsets)), apart * places


def _time_axes(epochs: mne.BaseEpochs) -> list[np.ndarray]:
    """Onsets count time in the continuous recording, or along the epochs laid end to end."""
    sfreq, axes = epochs.info["sfreq"], []
    if epochs.metadata is not None and "onset_s" in epochs.metadata:
        axes.append(pd.to_numeric(epochs.metadata["onset_s"], errors="coerce").to_numpy(float))
    for starts in (epochs.events[:, 0], np.arange(len(epochs)) * len(epochs.times)):
        axes += [starts / sfreq, starts / sfreq - epochs.tmin]
    return axes


def _share_with_a_row(zeros: np.ndarray, onsets: np.ndarray) -> float:
    """Epochs that share their nearest row count once."""
    gaps = (np.abs(onsets - zero) for zero in zeros)
    return len({gap.argmin() for gap in gaps if gap.min() <= _REACH_S}) / len(zeros)
