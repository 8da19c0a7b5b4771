"""How much of the brain's response cleaning kept, measured on known responses.

For a response s, added to each trial of x, the kept share is ⟨clean(x + s) − clean(x), s⟩ / ⟨s, s⟩.
Only that difference is carried through the steps, so no trial is cleaned twice unless a step has
no cheaper way.
"""

import mne
import numpy as np
import pandas as pd
from scipy import ndimage

from tmsnet._core.details import CleaningStepDetails
from tmsnet._core.warning_kinds import warn
from tmsnet.clean._data.arrays import Window, between
from tmsnet.clean._data.sphere_model import dipole_field, directions, has_position
from tmsnet.clean._finishing.bad_channels import FEWEST_CHANNELS
from tmsnet.clean._records import StepRecord

KEPT_SHARE = "kept-share"
WINDOWS_MS = ((15, 40), (40, 80), (80, 300))
_TRUSTED = (0.8, 1.25)
_STAYS = 0.05  # s for which the share must stay within those limits
_LATE = 0.04  # s; a later start is worth a warning
_WORTH_STATING = 0.05  # a share is good to about this
_VERTEX, _FRONT, _BACK = np.array([[0, 0, 1], [0, 0.6, 0.8], [0, -0.6, 0.8]])
_LEFT_HAND_AREA = np.array([-0.6, 0, 0.8])  # where the coil is taken to be if no artifact shows it
# In the sphere, these give fields as smooth as a real TEP's and as a cortical patch's.
_BROAD_RADIUS, _LOCAL_RADIUS = 0.3, 0.7
# Each wave's latency and width in ms, and its height in µV.
_BROAD = [(16, 4, -2), (30, 6, 5), (45, 7, -3.5), (58, 13, 7)]
_BROAD += [(110, 22, -7), (190, 35, 6), (280, 40, -4)]
_LOCAL = [(15, 3.5, -6), (30, 5, 10), (45, 5, -8), (60, 8, 8)]
_LOCAL += [(100, 16, -10), (180, 30, 6), (280, 40, -6)]


class KnownResponses:
    """A broad response of a usual TEP's size, and a sharp one under the coil, as two trials."""

    def __init__(self, info: mne.Info, times: np.ndarray, coil: np.ndarray | None) -> None:
        self.coil = coil
        """The direction of the largest artifact, if there is one."""
        numbers, true = pd.DataFrame({"trial": [0, 1]}), self._true(info, times)
        self.left = mne.EpochsArray(true, info, tmin=times[0], metadata=numbers, proj=False)
        """What the steps so far have left of them."""

    def _true(self, info: mne.Info, times: np.ndarray) -> np.ndarray:
        sites, ms = directions(info, np.arange(info["nchan"])), 1e3 * times
        coil = _LEFT_HAND_AREA if self.coil is None else self.coil
        places = [coil + _BACK, coil + _FRONT, coil * [-1, 1, 1], 2 * coil + _BACK]
        places += [coil + _VERTEX, _FRONT, _VERTEX]
        broad = [dipole_field(sites, place, _BROAD_RADIUS, place) for place in places]
        # In the wall of a fold, facing forwards and inwards as the hand area's current does.
        moment = [0, 0.6, 1] - coil[2] * coil
        local = [dipole_field(sites, coil, _LOCAL_RADIUS, moment)] * len(_LOCAL)
        responses = [
            sum(
                np.outer(uv * field, np.exp(-0.5 * ((ms - at) / sd) ** 2))
                for (at, sd, uv), field in zip(waves, fields, strict=True)
            )
            for waves, fields in ((_BROAD, broad), (_LOCAL, local))
        ]
        return 1e-6 * np.array(responses) * (ms > 0)

    def record(self, filled: Window | None, *, raw_input: bool) -> StepRecord:
        """The shares by window and over time, of the responses as they are at the end.

        Without `raw_input` the data may have been cleaned before, at a cost that nothing shows.
        """
        times, true = self.left.times, self._true(self.left.info, self.left.times)
        kept, power = np.sum(self.left.get_data() * true, axis=1), np.sum(true**2, axis=1)
        shares = {}
        for start, stop in WINDOWS_MS:
            inside = between(times, start / 1e3, stop / 1e3)
            for name, one, whole in zip(("broad", "local"), kept, power, strict=True):
                if whole[inside].any():
                    key = f"kept_share_{name}_{start}_{stop}_ms"
                    shares[key] = round(float(one[inside].sum() / whole[inside].sum()), 3)
        shown = between(times, 0, 0.3)
        # Smoothing more as the waves widen bridges the times at which they cross zero.
        warped = np.log(times[shown] + 0.02)
        near = np.exp(-0.5 * ((warped - warped[:, None]) / 0.08) ** 2)
        course = (kept[:, shown] @ near) / (power[:, shown] @ near + 1e-300)
        trusted = _trusted_from(times[shown], course, filled)
        table = pd.DataFrame(
            {"time_ms": (1e3 * times[shown]).round(3), "broad": course[0], "local": course[1]}
        )
        details: CleaningStepDetails = {
            "kept_share": shares,
            "trusted_from_ms": trusted,
            "raw_input": raw_input,
        }
        summary = _summary(shares, trusted) if raw_input else _summary_of_further_steps(shares)
        return StepRecord(KEPT_SHARE, True, summary, details, table)


def known_responses(epochs: mne.BaseEpochs, weights: np.ndarray | None) -> KnownResponses | None:
    """With the coil where the EEG channels' `weights` put it. None without enough positions."""
    picks, coil = mne.pick_types(epochs.info, eeg=True, exclude=()), None
    if len(picks) < FEWEST_CHANNELS or not has_position(epochs.info, picks).all():
        return None
    if weights is not None:
        coil = weights @ directions(epochs.info, picks)
        coil /= np.linalg.norm(coil)
    return KnownResponses(mne.pick_info(epochs.info, picks), epochs.times, coil)


def _trusted_from(times: np.ndarray, shares: np.ndarray, filled: Window | None) -> float | None:
    """In ms: when both responses first come through, and go on doing so."""
    good = ((shares >= _TRUSTED[0]) & (shares <= _TRUSTED[1])).all(axis=0)
    good &= times > (filled[1] if filled else 0)
    length = max(1, round(_STAYS / (times[1] - times[0])))
    stays = ndimage.minimum_filter1d(good, length, origin=-(length // 2), mode="nearest")
    start = float(times[stays][0]) if stays.any() else None
    if start is None or start > max(_LATE, (filled or (0, 0))[1] + 0.02):
        until = "at every latency" if start is None else f"before {1e3 * start:.0f} ms"
        warn(
            "response-distorted",
            f"Cleaning changed a known response by more than a fifth {until}. Do not interpret "
            "the TEP's size there. See the kept share in the cleaning figure.",
        )
    return None if start is None else round(1e3 * start, 3)


def _by_window(shares: dict[str, float]) -> str:
    return ", ".join(
        f"{shares[f'kept_share_broad_{a}_{b}_ms']:.0%} and "
        f"{shares[f'kept_share_local_{a}_{b}_ms']:.0%} in {a}–{b} ms"
        for a, b in WINDOWS_MS
        if f"kept_share_local_{a}_{b}_ms" in shares
    )


def _summary(shares: dict[str, float], trusted: float | None) -> str:
    since = "at no latency" if trusted is None else f"from {trusted:.0f} ms on"
    return (
        "Of a broad and a sharp local response that were added to the trials, cleaning kept "
        f"{_by_window(shares)}. Both were kept to within a fifth {since}."
    )


def _summary_of_further_steps(shares: dict[str, float]) -> str:
    unknown = "How much of the response any earlier processing of the input removed is not known."
    if all(abs(share - 1) <= _WORTH_STATING for share in shares.values()):
        return unknown
    return (
        f"{unknown} Of a broad and a sharp local response that were added to the input, tmsnet's "
        f"own steps left {_by_window(shares)}."
    )
