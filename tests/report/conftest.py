import pytest

import tmsnet
from tmsnet.simulate import SimulationOptions, simulate_epochs

HOSTILE = '</script><img src=x onerror="alert(1)"> $a$ & `b`'


@pytest.fixture(scope="session")
def hostile():
    """A user's label that would break a page or a figure if it were not kept as text."""
    return HOSTILE


@pytest.fixture(scope="session")
def finished(tmp_path_factory):
    """A whole run on simulated trials, whose first ROI has a hostile name."""
    folder = tmp_path_factory.mktemp("report")
    simulation = simulate_epochs(SimulationOptions(n_trials=60, sfreq=250), seed=3)
    simulation.epochs.save(folder / "made-up-epo.fif")
    simulation.epochs.metadata[["trial", "mep_uv"]].to_csv(folder / "trials.csv", index=False)
    rois = simulation.truth.sources.head(3).copy()
    rois.loc[0, "name"] = HOSTILE
    rois.to_csv(folder / "rois.csv", index=False)
    return tmsnet.run(
        folder / "made-up-epo.fif",
        folder / "out",
        trials=folder / "trials.csv",
        rois=folder / "rois.csv",
        recipe="none",
        set={
            "sources": {"method": "dSPM", "snr": 2.5, "indices": False},
            "connectivity.n_surrogates": 99,
            "contrast.n_permutations": 199,
            "figures": {"only": ["network", "graph", "interactive"], "dpi": 60, "formats": ["pdf"]},
        },
    )
