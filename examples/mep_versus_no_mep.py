"""
MEP versus no MEP
=================

Compare connectivity in trials with and without an MEP. The recording is simulated: M1 drives S1
from 70 to 190 ms, strongly only when there is an MEP. For your own data, give `tmsnet.run` the path
of a recording that has an EMG channel.
"""

import matplotlib.pyplot as plt
import pandas as pd

import tmsnet

recording = tmsnet.simulate.simulate_recording(seed=1).raw

# %%
# Name few ROIs, in advance: each further one costs the others some of their signal.
rois = pd.DataFrame(
    [("M1", -36, -19, 58, 10), ("S1", -47, -32, 55, 10), ("right M1", 36, -19, 58, 10)],
    columns=["name", "x", "y", "z", "radius_mm"],
)
rois.to_csv("rois.csv", index=False)

result = tmsnet.run(recording, "mep-versus-no-mep", rois="rois.csv", until="connectivity")

print(result.trials.query("kept").groupby("condition")["mep_uv"].agg(["count", "median"]))
shown = ["source", "target", "start_ms", "stop_ms", "p_corrected"]
print("\nLinks within each condition:")
print(result.edges[["condition", *shown, "possible_copy_of"]].to_string())
print("\nLinks that differ (MEP minus no MEP):")
differences = result.contrast.query("measure == 'adtf'")
print(differences[[*shown, "difference", "link_significant"]].to_string())

# %%
# The link over time, in each condition:
link = result.connectivity["adtf"].sel(band="broadband", source="M1", target="S1")
figure, axes = plt.subplots(layout="constrained")
for condition in ("mep", "no-mep"):
    axes.plot(link.time * 1e3, link.sel(condition=condition), label=condition)
axes.set(xlabel="Time (ms)", ylabel="aDTF, M1 to S1", title="Simulated data")
axes.legend()
figure.savefig("m1-to-s1.png")
