"""A response that travels, added to real resting EEG through a head that tmsnet is not given.

The head is a real person's, with one of three skulls, or four spheres. Its cap has slipped, and
its channels' gains err. Nothing here uses tmsnet's simulator, apart from its artifacts.
"""

from dataclasses import dataclass
from functools import cache

import mne
import numpy as np
import pandas as pd
from resting_eeg import PEOPLE, cases, cut, minute
from scipy import ndimage, signal
from scipy.spatial.transform import Rotation

from tmsnet.head import coregister, load_head, template_head
from tmsnet.head._cache import cached_array, content_key
from tmsnet.head._internal import cortex_points, lead_field, scalp_transfer, vertex_normals
from tmsnet.io import read_recording
from tmsnet.simulate._artifacts import add_artifacts
from tmsnet.source import make_rois

SFREQ, LOWPASS_HZ, SPAN_S = 500, 80, (-0.55, 0.4)
EEG_V = 10e-6
BACKGROUNDS = (*PEOPLE, "1khz")
SITES = {"M1": ("M1-lh", "C3"), "F3": ("frontal-lh", "F3"), "P3": ("parietal-lh", "P3")}
DISTANT = {
    "M1-lh": (-36, -19, 58),
    "M1-rh": (36, -19, 58),
    "frontal-lh": (-36, 38, 30),
    "frontal-rh": (36, 38, 30),
    "parietal-lh": (-34, -66, 48),
    "parietal-rh": (34, -66, 48),
}
AUDITORY = ((-52, -20, 8), (52, -20, 8))
OCCIPITAL = (18, -94, 16)
SKULLS_S_PER_M = (0.0042, 0.0066, 0.011)
SLIP_DEGREES, ELECTRODE_SCATTER_M, GAIN_ERROR = 3, 0.003, 0.03  # SD, on each axis
GAIN_SD, RELAY_SD, JITTER_MS = 0.3, 0.2, 1.0  # over trials
ONSET_SHARE = 0.4
N_SPREAD = 8  # patches, each 0.4 of the origin
FINE_MS = np.arange(0, 400, 0.25)


@dataclass(frozen=True)
class Session:
    """The seed chooses the person at rest, the head, the site, the waves and the targets."""

    seed: int
    layout: str = "distant"
    n_trials: int = 98
    origin_uv: float = 15
    """At the electrode where it is largest, as are all sizes."""
    targets: float = 0.6
    """Each of two targets' size over the origin's. With 0, the response stays under the coil."""
    sensory: str = ""
    """An independent response, 0.6 of the origin's, in an "roi", "auditory" or "occipital"."""
    mep_relay: float = 1
    """The first relay's gain in trials with an MEP."""
    extended: bool = False
    """Whether the origin's wave also spreads over 20 mm of the cortex around it, at 1 m/s."""
    network: int | None = None
    """The seed of the site and the targets, if several people are to share them."""

    @property
    def background(self) -> str:
        return BACKGROUNDS[self.seed % len(BACKGROUNDS)]

    @property
    def head(self) -> str:
        return ("person", "spheres")[self.seed // 6 % 2]

    @property
    def site(self) -> str:
        number = self.seed // 12 if self.network is None else self.network
        return "M1" if self.layout == "motor" else list(SITES)[number % len(SITES)]

    @property
    def regions(self) -> list[str]:
        """The origin, the two targets in the order of their onsets, and a further ROI."""
        origin = SITES[self.site][0]
        others = [roi.name for roi in rois(self.layout) if roi.name != origin]
        rng = np.random.default_rng([self.seed if self.network is None else self.network, 1])
        return [origin, *rng.permutation(others)[:3].tolist()]

    @property
    def is_chain(self) -> bool:
        """Whether the second target follows the first, and not the origin."""
        return self.network is None and bool(np.random.default_rng([self.seed, 2]).integers(2))


@cache
def rois(layout: str) -> list:
    return make_rois("motor" if layout == "motor" else roi_table(), template_head())


def roi_table() -> pd.DataFrame:
    table = pd.DataFrame.from_dict(DISTANT, orient="index", columns=["x", "y", "z"])
    return table.assign(radius_mm=10.0).reset_index(names="name")


@cache
def rest(name: str, sfreq: float, lowpass: float | None) -> list[mne.io.BaseRaw]:
    """A person's two recordings, at the average reference."""
    if name == "1khz":
        files = sorted((cases() / "resting-eeg-1khz").glob("*.edf"))
        raws = [read_recording(file).load_data().pick("eeg") for file in files]
        raws = [raw.filter(1, None).resample(sfreq).set_annotations(None) for raw in raws]
    else:
        raws = [minute(name, eyes, sfreq).copy().filter(1, None) for eyes in ("open", "closed")]
    for raw in raws:
        raw.apply_function(lambda data: data - data.mean(axis=0), channel_wise=False)
        if lowpass:
            raw.filter(None, lowpass).notch_filter(50 if name == "1khz" else 60)
    return raws


class Conductor:
    def __init__(self, session: Session, rng: np.random.Generator) -> None:
        self._kind, self._rng = session.head, rng
        self._head, self._normals, usual = _anatomy(session.head, session.background)
        self._centre = cortex_points(self._head).mean(axis=0)
        slip = Rotation.from_rotvec(rng.normal(0, SLIP_DEGREES, 3), degrees=True)
        self._cap = self._centre + slip.apply(usual - self._centre)
        self._cap += rng.normal(0, ELECTRODE_SCATTER_M, usual.shape)
        self._gains = rng.normal(1, GAIN_ERROR, len(usual))
        self._skull = rng.choice(SKULLS_S_PER_M)

    def pattern(self, mni: np.ndarray) -> np.ndarray:
        """One wall of a fold within 8 mm of a point. Its largest electrode has 1."""
        distances = np.linalg.norm(template_head().mni - mni, axis=1)
        near = np.flatnonzero(distances < max(8, distances.min() + 4))
        wall = near[self._normals[near] @ self._normals[self._rng.choice(near)] > 0]
        points = cortex_points(self._head)[wall]
        if self._kind == "spheres":
            free = _in_spheres(self._cap, points, self._skull)
        else:
            surfaces = list(self._head.bem_surfaces().values())
            free = lead_field(surfaces, _transfer(self._skull), self._cap, points)
        pattern = self._gains * np.einsum("evx,vx->e", free, self._normals[wall])
        pattern -= pattern.mean()
        return pattern / np.abs(pattern).max()


@cache
def _anatomy(kind: str, background: str) -> tuple:
    head = template_head() if kind == "spheres" else _person()
    normals = np.vstack([vertex_normals(head.surface("white", side)) for side in ("lh", "rh")])
    placed = coregister(rest(background, SFREQ, LOWPASS_HZ)[0].info, head).electrodes
    return head, normals, placed[["x_mm", "y_mm", "z_mm"]].to_numpy() / 1e3


@cache
def _person():
    return load_head("sample_ecog", cases().parent / "data" / "head")


@cache
def _transfer(skull: float) -> np.ndarray:
    surfaces = list(_person().bem_surfaces().values())
    return cached_array(
        f"benchmark-{content_key(surfaces[0].points, skull)}",
        lambda: scalp_transfer(surfaces, (0.33, skull, 0.33)),
    )


def _in_spheres(cap: np.ndarray, points: np.ndarray, skull: float) -> np.ndarray:
    """MNE's four spheres, fitted to the cap. Dipoles beyond the innermost are moved into it."""
    *centre, rest = np.linalg.lstsq(np.c_[2 * cap, np.ones(len(cap))], np.sum(cap**2, axis=1))[0]
    radius = np.sqrt(rest + np.dot(centre, centre))
    cap, points = cap - centre, points - centre
    cap *= radius / np.linalg.norm(cap, axis=1, keepdims=True)
    points *= np.minimum(1, 0.85 * radius / np.linalg.norm(points, axis=1, keepdims=True))
    info = mne.create_info(len(cap), SFREQ, "eeg")
    places = dict(zip(info.ch_names, cap, strict=True))
    info.set_montage(mne.channels.make_dig_montage(places, coord_frame="head"))
    model = _spheres(skull).copy()
    model["layers"] = [layer | {"rad": layer["rel_rad"] * radius} for layer in model["layers"]]
    space = mne.setup_volume_source_space(pos={"rr": points, "nn": np.ones_like(points)})
    forward = mne.make_forward_solution(info, None, space, model)
    return forward["sol"]["data"].reshape(len(cap), -1, 3)


@cache
def _spheres(skull: float):
    return mne.make_sphere_model((0, 0, 0), 0.1, sigmas=(0.33, 1.0, skull, 0.33))


def _bell(latency: float, width: float) -> np.ndarray:
    return np.exp(-0.5 * ((FINE_MS - latency) / width) ** 2)


def _origin_waves(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """What is passed on: a damped oscillation or three waves. And a later, local waveform."""
    start = rng.uniform(12, 18)
    if rng.integers(2):
        since = np.maximum(FINE_MS - start, 0)
        first = np.sin(2e-3 * np.pi * rng.uniform(12, 30) * since)
        first *= np.exp(-since / rng.uniform(30, 70))
    else:
        first = _bell(start + 10, rng.uniform(4, 6)) - rng.uniform(0.4, 0.9) * _bell(start + 28, 7)
        first += rng.uniform(0.2, 0.7) * _bell(start + 50, 11)
    second = _bell(rng.uniform(45, 70), 10) * rng.uniform(0, 1) - _bell(rng.uniform(95, 120), 20)
    return first / np.abs(first).max(), rng.uniform(0.5, 0.9) * second / np.abs(second).max()


def _relayed(wave: np.ndarray, delay_ms: float, rng: np.random.Generator) -> np.ndarray:
    """Later, spread by unequal fibres, and of either sign."""
    later = np.interp(FINE_MS - delay_ms, FINE_MS, wave, left=0)
    later = ndimage.gaussian_filter1d(later, rng.uniform(1, 3) / 0.25)
    return rng.choice([-1, 1]) * later / np.abs(later).max()


@dataclass(frozen=True)
class Response:
    """Parts, each with an ROI (or none), a pattern in V, a waveform, and a gain in each trial."""

    names: list[str]
    patterns: np.ndarray
    waves: np.ndarray
    gains: np.ndarray
    jitter_ms: np.ndarray
    mep: np.ndarray

    def trial(self, number: int, times: np.ndarray) -> np.ndarray:
        at = 1e3 * times - self.jitter_ms[number]
        waves = np.array([np.interp(at, FINE_MS, wave, left=0, right=0) for wave in self.waves])
        return (self.patterns.T * self.gains[:, number]) @ waves

    def onsets_ms(self) -> dict[str, float]:
        """When each ROI's own field on the scalp first has 40% of its peak."""
        onsets = {}
        for name in filter(None, self.names):
            own = np.equal(self.names, name)
            size = np.linalg.norm(self.patterns[own].T @ self.waves[own], axis=0)
            onsets[name] = FINE_MS[np.argmax(size >= ONSET_SHARE * size.max())]
        return onsets


def response(session: Session) -> Response:
    rng, n = np.random.default_rng([session.seed, 3]), session.n_trials
    head = Conductor(session, rng)
    centres = {roi.name: roi.centre for roi in rois(session.layout)}
    origin, near, far, further = session.regions
    mep = rng.permutation(n) < n // 2

    def varying(sd: float) -> np.ndarray:
        return rng.lognormal(-(sd**2) / 2, sd, n)

    first, second = _origin_waves(rng)
    drive = varying(GAIN_SD)
    parts = [
        (origin, head.pattern(centres[origin]), first, drive),
        (origin, head.pattern(centres[origin]), second, drive * varying(RELAY_SD)),
    ]
    for _ in range(N_SPREAD * session.extended):
        distances = np.linalg.norm(template_head().mni - centres[origin], axis=1)
        vertex = rng.choice(np.flatnonzero((distances < 20) & template_head().cortex_mask))
        pattern, wave = (
            head.pattern(template_head().mni[vertex]),
            _relayed(first, distances[vertex], rng),
        )
        parts.append((origin, 0.4 * pattern, wave, drive))
    if session.targets:
        delay, more = rng.uniform(10, 25), rng.uniform(10, 25)
        gain = drive * varying(RELAY_SD) * np.where(mep, session.mep_relay, 1)
        onward = (gain if session.is_chain else drive) * varying(RELAY_SD)
        for name, wave, gains in [
            (near, _relayed(first, delay, rng), gain),
            (far, _relayed(first, delay + more, rng), onward),
        ]:
            parts.append((name, session.targets * head.pattern(centres[name]), wave, gains))
    if session.sensory:
        places = {"roi": [centres[further]], "auditory": AUDITORY, "occipital": [OCCIPITAL]}
        fields = [head.pattern(np.array(place)) for place in places[session.sensory]]
        pattern = sum(field * np.sign(field @ fields[0]) for field in fields)
        wave = 0.9 * _bell(rng.uniform(170, 200), 25) - _bell(rng.uniform(90, 110), 16)
        name = further if session.sensory == "roi" else ""
        parts.append((name, 0.6 * pattern / np.abs(pattern).max(), wave, varying(GAIN_SD)))
    names, patterns, waves, gains = zip(*parts, strict=True)
    return Response(
        list(names) if session.origin_uv else [""] * len(names),
        1e-6 * session.origin_uv * np.array(patterns),
        np.array(waves),
        np.array(gains),
        rng.normal(0, JITTER_MS, n),
        mep,
    )


def trials(session: Session) -> tuple[mne.BaseEpochs, Response]:
    """As perfect cleaning would leave them. `condition` is in their metadata and their events."""
    rng, planted = np.random.default_rng([session.seed, 4]), response(session)
    times = np.arange(round(SPAN_S[0] * SFREQ), round(SPAN_S[1] * SFREQ)) / SFREQ
    raws, half = rest(session.background, SFREQ, LOWPASS_HZ), session.n_trials // 2
    counts = half, session.n_trials - half
    eeg = np.concatenate([cut(r, n, len(times), rng) for r, n in zip(raws, counts, strict=True)])
    # A random sign makes each average of the same two minutes a new one.
    eeg *= EEG_V / eeg.std() * rng.choice([-1, 1], (len(eeg), 1, 1))
    lowpass = signal.butter(4, LOWPASS_HZ, fs=SFREQ, output="sos")
    eeg += signal.sosfiltfilt(lowpass, [planted.trial(k, times) for k in range(len(eeg))])
    numbers = np.arange(len(eeg))
    epochs = mne.EpochsArray(
        eeg,
        raws[0].info,
        events=np.column_stack([1000 * (numbers + 1), 0 * numbers, 1 + planted.mep]),
        event_id={"no-mep": 1, "mep": 2},
        tmin=times[0],
        baseline=(-0.1, -0.005),
    )
    return epochs, planted


def recording(session: Session) -> tuple[mne.io.BaseRaw, Response]:
    """A raw recording at 1 kHz with the simulator's usual artifacts, and a pulse every 1.7 s."""
    sfreq, rng, planted = 1000, np.random.default_rng([session.seed, 5]), response(session)
    raws = rest(session.background, sfreq, None)
    eeg = np.hstack([raw.get_data() for raw in raws])
    eeg *= EEG_V / rest(session.background, SFREQ, LOWPASS_HZ)[0].get_data().std()
    starts = np.array([[1.5], [raws[0].duration + 1.5]])
    pulses = (starts + 1.7 * np.arange(session.n_trials // 2)).ravel()
    pulses = np.round(sfreq * (pulses + rng.uniform(-0.1, 0.1, len(pulses)))).astype(int)
    for number, pulse in enumerate(pulses):
        eeg[:, pulse : pulse + 400] += planted.trial(number, np.arange(400) / sfreq)
    info = mne.create_info(raws[0].ch_names, sfreq, "eeg").set_montage(raws[0].get_montage())
    raw = mne.io.RawArray(eeg, info).set_annotations(mne.Annotations(pulses / sfreq, 0.0, "TMS"))
    coil = SITES[session.site][1]
    return add_artifacts(raw, pulses / sfreq, level="usual", coil=coil, seed=session.seed)[
        0
    ], planted
