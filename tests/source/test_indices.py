import numpy as np
import pytest
from scipy.signal import lfilter
from scipy.spatial import ConvexHull

from tmsnet.errors import InputError, InsufficientDataError, WindowError
from tmsnet.simulate import SimulationOptions, simulate_epochs
from tmsnet.source import SignificanceOptions, SourceOptions, lempel_ziv, pci, source_indices
from tmsnet.source._geodesic import cortical_distances, mesh_distances
from tmsnet.source._significance import significant_activity

QUICK = SourceOptions(significance={"n_surrogates": 39})
M1 = (-36, -19, 58)


def columns(*texts):
    return np.array([[int(bit) for bit in text] for text in texts]).T


@pytest.mark.parametrize(
    ("matrix", "words"),
    [
        (columns("0001101001000101"), "0 001 10 100 1000 101"),  # Lempel and Ziv's own example
        (columns("0000"), "0 000"),
        (columns("0101"), "0 1 01"),
        (columns("0011", "0011", "0011"), "0 01 1 0011 0011"),
        (columns("0011", "0110"), "0 01 1 0110"),
        (columns("000", "111"), "0 00 1 11"),
        (columns("01", "10", "11"), "0 1 10 11"),  # no word runs from one column into the next
    ],
)
def test_lempel_ziv_counts_the_words_found_by_hand(matrix, words):
    assert words.replace(" ", "") == "".join(map(str, matrix.T.ravel()))
    assert lempel_ziv(matrix) == len(words.split())


def count_by_search(matrix):
    earlier, count = [], 0
    for column in ("".join(map(str, bits)) for bits in matrix.T):
        start = 0
        for end in range(1, len(column) + 1):
            known = any(column[start:end] in text for text in [*earlier, column[: end - 1]])
            if not known or end == len(column):
                count, start = count + 1, end
        earlier.append(column)
    return count


def test_lempel_ziv_agrees_with_a_plain_search():
    rng = np.random.default_rng(0)
    for _ in range(200):
        matrix = (rng.random(rng.integers(1, [40, 8])) < rng.random()).astype(int)
        assert lempel_ziv(matrix) == count_by_search(matrix)


def test_pci_is_near_one_for_chance_and_zero_for_specks():
    noise = np.random.default_rng(0).random((600, 70))
    assert pci(noise < 0.3) == pytest.approx(1, abs=0.1)
    assert pci(noise < 0.005) == 0
    with pytest.raises(InputError, match="only 0 and 1"):
        pci(noise)


@pytest.mark.parametrize(
    ("correction", "n_baseline"),
    [("sources-and-time", 30), ("sources-and-time", 12), ("sources", 30)],
)
def test_drifting_noise_is_significant_at_the_nominal_rate(correction, n_baseline):
    rng = np.random.default_rng(0)
    kernel = rng.normal(size=(20, 3, 6))
    options = SignificanceOptions(alpha=0.1, n_surrogates=39, correction=correction)
    rates = []
    for _ in range(250):
        trials = lfilter([1], [1, -0.9], rng.normal(size=(15, n_baseline + 30, 6)), axis=1)
        trials -= trials[:, :n_baseline].mean(axis=1, keepdims=True)
        found = significant_activity(kernel, *np.split(trials, [n_baseline], axis=1), options, rng)
        rates.append(found.any(axis=0).mean() if correction == "sources" else found.any())
    assert 0.03 < np.mean(rates) < 0.14


def test_distances_on_a_sphere_are_arcs():
    points = np.random.default_rng(0).normal(size=(4000, 3))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    arcs = np.arccos(np.clip(points @ points[0], -1, 1))
    found = mesh_distances(points, ConvexHull(points).simplices, 0)
    np.testing.assert_allclose(found[arcs > 0.5], arcs[arcs > 0.5], rtol=0.05)


def test_the_way_to_the_other_hemisphere_is_long(head):
    left, right = (np.linalg.norm(head.mni - (x, -6, 60), axis=1).argmin() for x in (-6, 6))
    distances = cortical_distances(head, left)
    assert np.isfinite(distances).all()
    assert 0.06 < distances[right] < 0.15  # down to the corpus callosum and up again


def respond(places_and_waves):
    sources = [{"name": str(i), "mni": mni} for i, (mni, _) in enumerate(places_and_waves)]
    waves = [
        {"source": str(i), "latency_ms": latency, "width_ms": width, "amplitude_nam": 120}
        for i, (_, (latency, width)) in enumerate(places_and_waves)
    ]
    options = SimulationOptions(
        n_trials=60, sfreq=250, epoch_ms=(-320, 320), sources=sources, waves=waves, links=()
    )
    return simulate_epochs(options, seed=11).epochs


def test_a_local_stereotyped_response_scores_below_a_spreading_one(inverse, head):
    places = [M1, (-36, 38, 28), (36, -19, 58), (30, -62, 48), (-18, -92, 16), (52, -20, -6)]
    local, spreading = (
        source_indices(respond(response), inverse, head, QUICK, stimulated_point=M1)
        for response in (
            [(M1, (130, 60))],
            [(place, (40 + 45 * i, 14)) for i, place in enumerate(places)],
        )
    )
    low, high = (found.measures.set_index("measure")["value"] for found in (local, spreading))
    assert 0 < low["pci"] < 0.7 * high["pci"]
    reach = [v["scs"] / f.significant.sum() for v, f in ((low, local), (high, spreading))]
    assert reach[0] < reach[1]
    assert local.by_time["n_significant"].iloc[25:33].all()  # 116 to 144 ms
    strongest = local.by_source.loc[local.by_source["scd"].idxmax(), ["mni_x", "mni_y", "mni_z"]]
    assert np.linalg.norm(strongest.to_numpy(float) - M1) < 20


def test_scd_sums_the_significant_map_and_scs_needs_a_point(epochs, inverse, head):
    found = source_indices(epochs, inverse, head, QUICK)
    stc = inverse.apply(epochs.average().apply_baseline((None, -0.02), verbose=0).crop(0.016, 0.3))
    expected = np.sum(stc.data[found.significant["vertex"].values] * found.significant.values)
    assert found.measures["measure"].tolist() == ["scd", "pci"]
    assert found.measures["value"][0] == pytest.approx(expected, rel=1e-6, abs=0)
    assert "stimulated point" in found.omitted["scs"]


def test_bad_input_gives_named_errors(epochs, inverse, head):
    with pytest.raises(InsufficientDataError, match="at least 10 trials"):
        source_indices(epochs[:5], inverse, head)
    with pytest.raises(WindowError, match=r"sources\.response_ms"):
        source_indices(epochs.copy().crop(None, 0.2), inverse, head)
    with pytest.raises(WindowError, match=r"sources\.baseline_ms"):
        source_indices(epochs, inverse, head, SourceOptions(baseline_ms=(-900, -600)))


def test_a_small_alpha_gets_the_surrogates_that_it_needs(epochs, inverse, head):
    options = SourceOptions(significance={"alpha": 0.02, "n_surrogates": 20})
    details = source_indices(epochs, inverse, head, options).details
    assert details["n_surrogates"] == 50
    assert details["significant_share"] > 0
