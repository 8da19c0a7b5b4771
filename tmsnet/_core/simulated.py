"""The mark by which simulated data stay recognisable through files and results."""

import mne

SIMULATION_MARK = "Simulated by tmsnet"


def is_simulated(info: mne.Info) -> bool:
    return (info["description"] or "").startswith(SIMULATION_MARK)
