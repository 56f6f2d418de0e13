"""
Chromatography: resolve peaks that shift
========================================

Three compounds leave a gas chromatograph almost together, and a mass spectrometer
records their sum. Their retention times drift from run to run, which CP cannot follow.
:doc:`PARAFAC2 </parafac2>` gives each run its own elution profiles, and so recovers the
spectra and the amounts without alignment. The data is simulated, so the truth is known.
"""

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import tensorly_rcp as rcp

rng = np.random.default_rng(0)
time, mass = np.linspace(0, 30, 120), np.arange(40, 160)

spectra = rng.exponential(size=(120, 3)) * (rng.random((120, 3)) < 0.2)
spectra /= np.linalg.norm(spectra, axis=0)
amounts = rng.uniform(0.3, 1, (24, 3)) * [4, 2, 1]
retention = np.array([13, 15, 17]) + rng.uniform(-2.5, 2.5, (24, 1, 1))
peaks = np.exp(-0.5 * ((time[:, None] - retention) / 1.3) ** 2)
values = peaks * amounts[:, None] @ spectra.T + rng.normal(0, 0.01, (24, 120, 120))

runs = xr.DataArray(
    values, [("run", range(24)), ("time", time, {"units": "s"}), ("m/z", mass)]
)

figure, axis = plt.subplots(figsize=(6, 3), layout="constrained")
axis.plot(time, runs.sum("m/z").T, linewidth=0.8)
axis.set(xlabel="time (s)", ylabel="total ion current")

# %%
# Fit
# ---
# Amounts and spectra cannot be negative. Four runs are kept back. The middle column has
# one elution profile for each run: the peaks are separated, and keep their shifts.

model = rcp.randomized_parafac2(
    runs[:20], 3, non_negative=["run", "m/z"], random_state=0
)
print(model)
rcp.plot.components(model, bars=["run"])

# %%
# Quantify new runs
# -----------------
# A score is an amount times an unknown constant, which the first five runs fix. The
# components come largest first, which here is the order of the compounds. CP has one
# profile for all runs, so its scores follow the shifts as well as the amounts.

cp = rcp.randomized_parafac(runs[:20], 3, non_negative=True, random_state=0)

figure, axes = plt.subplots(1, 2, figsize=(8, 3.8), sharey=True, layout="constrained")
for axis, fitted, title in zip(axes, [model, cp], ["PARAFAC2", "CP"]):
    scores = rcp.project(fitted, runs, "run", non_negative=True)
    predicted = scores * amounts[:5].sum(axis=0) / scores[:5].sum(axis=0)
    worst = abs(predicted - amounts)[20:].max()
    print(f"{title}: the largest error of a new amount is {worst:.2f}")
    axis.axline((0, 0), slope=1, color="lightgrey")
    axis.plot(amounts[:20], predicted[:20], ".", color="0.6")
    axis.plot(
        amounts[20:],
        predicted[20:],
        "o",
        label=[f"new, compound {r}" for r in range(3)],
    )
    axis.set(title=title, xlabel="true amount")
axes[0].set(ylabel="predicted amount")
axes[0].legend()
plt.show()
