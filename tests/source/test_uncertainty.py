"""The error radius, on sources in spheres that share nothing with the head that inverts."""

from dataclasses import replace

import mne
import numpy as np
import pandas as pd
import pytest
from scipy.spatial.transform import Rotation
from scipy.stats import multivariate_t

from tmsnet.errors import InputError, InsufficientDataError, WindowError
from tmsnet.head import coregister
from tmsnet.source import assess_peaks, locate_peaks
from tmsnet.source._dipole_scan import DipoleScan

AUDITORY = [(-52, -22, 8), (52, -22, 8)]
HAND = (-36, -19, 58)


@pytest.fixture(scope="module")
def in_spheres(epochs, head):
    """The map of dipoles at MNI places, through four shells and under a cap that has slipped."""
    placed = coregister(epochs.info, head)
    to_head = mne.transforms.invert_transform(placed.trans)
    sphere = mne.make_sphere_model("auto", "auto", placed.info, verbose="error")

    def scalp_map(places, moments, seed=0):
        info, rng = placed.info.copy(), np.random.default_rng(seed)
        slip = Rotation.from_rotvec(rng.normal(0, 3, 3), degrees=True)
        for channel in info["chs"]:
            channel["loc"][:3] = sphere["r0"] + slip.apply(channel["loc"][:3] - sphere["r0"])
        points = mne.transforms.apply_trans(to_head, head.from_mni(places))
        space = mne.setup_volume_source_space(pos={"rr": points, "nn": points}, verbose="error")
        gain = mne.make_forward_solution(info, None, space, sphere, verbose="error")["sol"]["data"]
        values = gain @ np.ravel(moments)
        return (values - values.mean()) / values.std()

    return scalp_map


@pytest.fixture(scope="module")
def ongoing(epochs):
    """Trials with no response, and the GMFP of their average."""
    trials = epochs.get_data() - epochs.get_data().mean(axis=0)
    trials *= np.random.default_rng(0).choice([-1, 1], (len(trials), 1, 1))
    return trials, trials.mean(axis=0).std(axis=0).mean()


@pytest.fixture(scope="module")
def assess(epochs, ongoing, forward, inverse, head):
    def run(maps, snr, lone=False, disturb=0.0, **arguments):
        trials, noise = ongoing
        samples = epochs.time_as_index(0.012)[0] + 2 * np.arange(len(maps))
        trials = trials + disturb
        trials[:, :, samples] += snr * noise * np.transpose(maps)
        data = mne.EpochsArray(trials, epochs.info, tmin=epochs.tmin, verbose="error")
        evoked = data.average()
        peaks = pd.DataFrame({"peak": "P", "latency_ms": 1e3 * data.times[samples]})
        maxima = locate_peaks(inverse.apply(evoked), peaks, head)
        return assess_peaks(maxima, evoked, forward, epochs=None if lone else data, **arguments)

    return run


@pytest.fixture(scope="module")
def scattered(in_spheres, head):
    """Thirty vertices that lie inside the spheres, and their maps."""
    rng = np.random.default_rng(1)
    inside = head.cortex_mask & (np.linalg.norm(head.mni - [0, -18, 10], axis=1) < 66)
    vertices = rng.choice(np.flatnonzero(inside), 30)
    return vertices, [in_spheres(head.mni[[v]], rng.normal(size=3), v) for v in vertices]


def test_the_scan_is_the_likelihood_of_the_dense_model():
    rng = np.random.default_rng(0)
    fields, values, root = rng.normal(size=(3, 6, 9)), rng.normal(size=9), rng.normal(size=(9, 20))
    errors = root @ root.T / 20
    scan = DipoleScan(fields, values, errors)

    def dense(*places):
        shape = errors + sum(fields[:, place].T @ fields[:, place] for place in places)
        return multivariate_t(shape=shape, df=10).logpdf(values)

    assert np.allclose(scan.one() - scan.none(), [dense(p) - dense() for p in range(6)])
    pairs = np.array([[dense(a, b) - dense() for b in range(6)] for a in range(6)])
    assert np.allclose(scan.beside(np.arange(6)) - scan.none(), pairs)
    assert scan.best_pair(np.arange(6))[1] - scan.none() == pytest.approx(pairs.max())


@pytest.mark.parametrize(("snr", "lone"), [(10, False), (2.5, False), (5, True)])
def test_the_radius_holds_most_sources_and_names_their_regions(assess, scattered, head, snr, lone):
    vertices, maps = scattered
    table = assess(maps, snr, lone)
    errors = np.linalg.norm(head.mni[table["vertex"]] - head.mni[vertices], axis=1)
    assert np.mean(errors <= table["radius90_mm"]) >= 0.8
    assert table["radius90_mm"].median() < 30
    assert np.mean(table["fit"] == "one-source") >= 0.8
    named = zip(head.atlas("desikan")[vertices], table["likely_regions"], strict=True)
    assert np.mean([true in likely for true, likely in named]) >= 0.7


def test_less_noise_and_a_personal_head_make_it_smaller(assess, scattered, head):
    maps = scattered[1][:8]
    weak, strong = (assess(maps, snr)["radius90_mm"] for snr in (1.5, 10))
    personal = assess(maps, 10, head=replace(head, kind="mri"))["radius90_mm"]
    assert weak.median() > strong.median() + 2
    assert (personal < strong).all()


def test_noise_at_one_peak_widens_that_peak_alone(assess, in_spheres, ongoing, epochs):
    trials, maps = ongoing[0], [in_spheres([HAND], [0, 1, 0])] * 30
    burst = 5 * (trials - trials.mean(axis=0)) * (epochs.times > 0.2)  # leaves the average as it is
    quiet, noisy = (assess(maps, 4, disturb=d)["radius90_mm"].to_numpy() for d in (0, burst))
    assert noisy[-1] > quiet[-1] + 1.5
    assert noisy[0] == pytest.approx(quiet[0], abs=1)


def test_a_bilateral_auditory_response_is_not_one_source(assess, in_spheres, head):
    upward = [[0, 0.4, 1]] * 2
    both = [in_spheres(AUDITORY, upward, seed) for seed in range(4)]
    table = assess([*both, in_spheres(AUDITORY[:1], upward[:1])], 8)
    assert table["fit"].tolist() == ["several-sources"] * 4 + ["one-source"]
    nearest = np.linalg.norm(head.mni[table["vertex"], None] - AUDITORY, axis=2).min(axis=1)
    assert (nearest <= table["radius90_mm"]).sum() >= 4


def test_noise_alone_is_too_weak_to_place(assess, scattered):
    table = assess(scattered[1][:10], 0)
    assert (table["fit"] == "too-weak").sum() >= 9
    assert table["radius90_mm"].median() > 60
    assert set(table["likely_regions"][table["fit"] == "too-weak"]) == {""}


def test_bad_input_is_named(epochs, forward):
    evoked = epochs.average()
    maxima = pd.DataFrame([(30.0, *HAND)], columns=["latency_ms", "mni_x", "mni_y", "mni_z"])
    assert assess_peaks(maxima[:0], evoked, forward).columns[4] == "radius90_mm"
    with pytest.raises(InputError, match="lacks mni_z"):
        assess_peaks(maxima.drop(columns="mni_z"), evoked, forward)
    with pytest.raises(InputError, match="its trials as `epochs`"):
        assess_peaks(maxima, epochs, forward)
    with pytest.raises(WindowError, match="900 ms lies outside"):
        assess_peaks(maxima.assign(latency_ms=900), evoked, forward)
    with pytest.raises(InsufficientDataError, match="noise is not known"):
        assess_peaks(maxima, evoked.crop(0), forward)
