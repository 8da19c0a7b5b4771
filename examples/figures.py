"""
Figures for a paper
===================

Draw figures of a result at their printed size, and adjust them. The data are simulated.
"""

import tmsnet
from tmsnet.simulate import SimulationOptions, simulate_epochs
from tmsnet.viz import FigureOptions, draw_figure

trials = simulate_epochs(SimulationOptions(sfreq=250)).epochs
result = tmsnet.run(trials, "for-figures", recipe="none", rois="motor", until="connectivity")
# For a result that you have already: result = tmsnet.load("s01")

# %%
# Source maps at latencies and from sides of your choice:
options = FigureOptions(latencies_ms=[30, 60, 180], views=["left", "dorsal"], dpi=150)
draw_figure(result, "sources", options).savefig("sources.png")

# %%
# Each is a matplotlib figure, so you can adjust it before you save it.
figure = draw_figure(result, "network", FigureOptions(latencies_ms=[120, 220], dpi=150))
figure.suptitle("Left M1")
figure.savefig("network.png")
