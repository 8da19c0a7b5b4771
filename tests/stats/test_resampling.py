import mne
import numpy as np
import pytest
from scipy import stats

import tmsnet
from tmsnet._core.resampling import draw_count, p_values, rearranged, sign_flips, splits
from tmsnet.errors import LimitError
from tmsnet.simulate import SimulationOptions, simulate_epochs


@pytest.mark.parametrize(
    ("asked", "alpha", "spare", "count"),
    [(19, 0.05, False, 19), (18, 0.05, False, 20), (999, 0.001, False, 999), (39, 0.05, True, 40)],
)
def test_draws_are_added_only_if_alpha_needs_them(asked, alpha, spare, count):
    assert draw_count(asked, alpha, spare=spare) == count
    assert p_values(np.ones(1), np.zeros(count)) <= alpha


def test_an_alpha_beyond_reach_is_refused():
    with pytest.raises(LimitError, match="alpha = 1e-06"):
        draw_count(1000, 1e-6)


def test_exact_p_values_match_scipys():
    rng = np.random.default_rng(0)
    values = rng.normal(0.5, 1, 8)
    sums = rearranged(lambda signs: np.abs(signs @ values), sign_flips(8, 999, rng), 50)
    exact = stats.permutation_test([values], np.sum, permutation_type="samples")
    assert p_values(sums[0], sums[1:]) == pytest.approx(exact.pvalue)
    sums = rearranged(lambda members: members @ values, splits(3, 8, 999, rng), 50)
    exact = stats.permutation_test(
        [values[:3], values[3:]], lambda first, _: first.sum(), alternative="greater"
    )
    assert p_values(sums[0], sums[1:]) == pytest.approx(exact.pvalue)


def test_a_run_compares_twelve_conditions(tmp_path):
    """Each of the 66 pairs gets a share of alpha that 19 permutations cannot reach."""
    channels = ["F3", "F4", "C3", "Cz", "C4", "P3", "P4", "Oz", "T7", "T8"]
    simulated = simulate_epochs(SimulationOptions(n_trials=120, sfreq=250, channels=channels))
    epochs = simulated.epochs.pick("eeg").crop(-0.4, 0.35)
    labels = np.resize(list("abcdefghijkl"), 120)
    data = epochs.get_data()
    data[labels == "a", 2] += 100e-6 * np.exp(-(((epochs.times - 0.06) / 0.02) ** 2))
    epochs = mne.EpochsArray(data, epochs.info, tmin=epochs.tmin)
    (tmp_path / "labels.tsv").write_text("\n".join(["condition", *labels]))
    rois = tmp_path / "rois.tsv"
    rois.write_text("name\tx\ty\tz\tradius_mm\nleft\t-38\t-20\t58\t15\nright\t38\t-20\t58\t15\n")
    settings = {
        "files.trials": str(tmp_path / "labels.tsv"),
        "sources.indices": False,
        "connectivity.order": 2,
        "connectivity.window_ms": [40, 80],
        "contrast.n_permutations": 19,
        "contrast.alpha": 0.5,
        "contrast.window_ms": [56, 64],
    }
    result = tmsnet.run(
        epochs, tmp_path / "out", set=settings, recipe="none", rois=rois, until="connectivity"
    )
    assert len(result.details["contrast"]["tested"]) == 3 * 66
    at_c3 = result.contrast.query("measure == 'tep' and source == 'C3' and first == 'a'")
    assert at_c3["second"].nunique() >= 6
