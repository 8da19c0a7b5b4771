"""Where source maps are largest, and what those places are called."""

import mne
import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from tmsnet.errors import InputError, NonFiniteError, WindowError
from tmsnet.head import Head
from tmsnet.source._sensors import N_PER_HEMISPHERE, N_VERTICES

_LABEL_REACH_MM = 10.0


def locate_peaks(stc: mne.SourceEstimate, peaks: pd.DataFrame, head: Head) -> pd.DataFrame:
    """Find the source map's maximum at each peak of the response.

    Parameters
    ----------
    stc
        The map, (vertex, time), from `Inverse.apply`.
    peaks
        A table with `peak` and `latency_ms`, as from `tmsnet.tep.main_peaks`. Peaks with no latency
        are left out.
    head
        The head that the map was made on.

    Returns
    -------
    pandas.DataFrame
        A row a peak: `peak, latency_ms, mni_x, mni_y, mni_z, region, brodmann, vertex, value`, with
        MNI coordinates in mm, the Desikan–Killiany `region`, and the value in the map's unit.

    Raises
    ------
    WindowError
        If a latency lies outside the map.
    InputError
        If a column is missing, or the map has other vertices, or is zero or NaN at a peak.
    """
    present, maps = peak_maps(stc, peaks)
    vertices = maps.argmax(axis=0)
    x, y, z = head.mni[vertices].T.round(1)
    return pd.DataFrame(
        {
            "peak": present["peak"].to_numpy(),
            "latency_ms": present["latency_ms"].to_numpy(float),
            "mni_x": x,
            "mni_y": y,
            "mni_z": z,
            "region": label_vertices(head, "desikan", vertices),
            "brodmann": label_vertices(head, "brodmann", vertices),
            "vertex": vertices,
            "value": maps.max(axis=0),
        }
    )


def peak_maps(stc: mne.SourceEstimate, peaks: pd.DataFrame) -> tuple[pd.DataFrame, np.ndarray]:
    """The rows of `peaks` that have a latency, and the map's size (vertex, peak) at each."""
    if missing := [column for column in ("peak", "latency_ms") if column not in peaks]:
        raise InputError(
            f"The table of peaks lacks {' and '.join(missing)}. tmsnet.tep.main_peaks makes one."
        )
    present = peaks[peaks["latency_ms"].notna()]
    maps = [_map_at(stc, latency / 1e3) for latency in present["latency_ms"]]
    return present, np.reshape(maps, (len(maps), N_VERTICES)).T


def _map_at(stc: mne.SourceEstimate, time: float) -> np.ndarray:
    """The size of every source at the sample nearest to `time`, in seconds."""
    if stc.data.shape[:-1] != (N_VERTICES,):
        raise InputError(f"The map must have {N_VERTICES:,} vertices, as from Inverse.apply.")
    sample = round((time - stc.tmin) / stc.tstep)
    if not 0 <= sample < len(stc.times):
        raise WindowError(
            f"The latency {time * 1e3:g} ms lies outside the map, which runs from "
            f"{stc.times[0] * 1e3:.0f} to {stc.times[-1] * 1e3:.0f} ms."
        )
    values = np.abs(stc.data[:, sample])
    if not np.isfinite(values).all():
        raise NonFiniteError(f"The map holds NaN or infinity at {time * 1e3:g} ms.")
    if not values.any():
        raise InputError(f"The map is zero at {time * 1e3:g} ms, so it has no maximum there.")
    return values


def label_vertices(head: Head, atlas: str, vertices: np.ndarray) -> list[str]:
    """Each vertex's label. In a gap of the atlas, the nearest within 10 mm in that hemisphere."""
    names = np.asarray(head.atlas(atlas))
    right = np.arange(N_VERTICES) >= N_PER_HEMISPHERE
    labels = []
    for vertex in vertices:
        candidates = np.flatnonzero((names != "") & (right == right[vertex]))
        distances = np.linalg.norm(head.mni[candidates] - head.mni[vertex], axis=1)
        near = distances.min() <= _LABEL_REACH_MM
        labels.append(str(names[candidates[distances.argmin()]]) if near else "")
    return labels


def local_maxima(values: np.ndarray, mni: np.ndarray, radius_mm: float) -> np.ndarray:
    """The vertices that exceed all others within `radius_mm`, largest first."""
    tree = KDTree(mni)
    _, closest = tree.query(mni, k=8, distance_upper_bound=radius_mm)
    padded = np.append(values, 0)  # the tree marks a missing neighbour with len(values)
    candidates = np.flatnonzero((values > 0) & (values >= padded[closest].max(axis=1)))
    around = tree.query_ball_point(mni[candidates], radius_mm)
    maxima = candidates[values[candidates] >= [values[near].max() for near in around]]
    return maxima[np.argsort(-values[maxima], kind="stable")]
