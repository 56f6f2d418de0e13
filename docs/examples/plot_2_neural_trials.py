"""
Neural trials: find cell assemblies
===================================

Spike counts form a tensor of neurons × time × trials. Each CP component is then a group
of neurons, its time course within a trial, and its strength in each trial (tensor
component analysis; :doc:`Williams and others </bibliography>`). The simulated animal
has one assembly for each of two stimuli, and a third that grows as it learns.
"""

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import tensorly_rcp as rcp

rng = np.random.default_rng(0)
time, trial = np.arange(25) * 0.08, np.arange(40)
stimulus = rng.choice(["left", "right"], 40)

member = np.arange(24)[:, None] // 8 == np.arange(3)
neurons = member * rng.uniform(1, 3, (24, 3)) + 0.05
courses = np.exp(-0.5 * ((time[:, None] - [0.4, 0.7, 1.4]) / [0.15, 0.25, 0.3]) ** 2)
gains = np.column_stack([stimulus == "left", stimulus == "right", trial / 40]) + 0.1
rates = np.einsum("ir,jr,kr->ijk", neurons, courses, gains)

spikes = xr.DataArray(
    rng.poisson(rates),
    [("neuron", range(24)), ("time", time, {"units": "s"}), ("trial", trial)],
)

# %%
# Trials of unequal length
# ------------------------
# Bins after the end of a trial are missing, not silent, so they get a mask.

ends = xr.DataArray(rng.uniform(1.4, 2.4, 40), [spikes.trial])
recorded = spikes.time < ends
spikes = spikes.where(recorded)
options = {"loss": "poisson", "mask": recorded, "random_state": 0}

# %%
# Choose the rank
# ---------------
# Counts this low are far from Gaussian, so the fits use the Poisson loss. Each rank is
# judged on a tenth of the entries that its fit has not seen.

sweep = rcp.rank_sweep(spikes, range(2, 5), held_out=0.1, n_starts=2, **options)
print(sweep)
rcp.plot.rank_sweep(sweep)

# %%
# Read the components
# -------------------
# The fit knew nothing of the stimulus, which only colours the last column. Two
# components follow it, and one grows from trial to trial. Resampling the trials gives
# 95% intervals for the neurons and the time courses.

# sphinx_gallery_thumbnail_number = 2
result = rcp.bootstrap(spikes, 3, mode="trial", n_resamples=50, **options)
print(result)
rcp.plot.components(result, bars=["neuron"], groups={"trial": stimulus})

# %%
# A table of scores
# -----------------
# With the scale in the trials, a score is the peak rate of an assembly's most active
# neuron, in spikes per bin.

cp = result.model.scale_to("trial", "max")
scores = cp.to_xarray().factor_2.to_pandas().assign(stimulus=stimulus)
print(scores.head().round(2))
print(scores.groupby("stimulus").mean().round(2))

# %%
# Firing rates in a single trial
# ------------------------------
# The model pools all trials, so it estimates the rates of one far better than that
# trial's own counts do.

panels = {"counts": spikes.values, "model": cp.to_tensor(), "true rates": rates}
figure, axes = plt.subplots(1, 3, figsize=(9, 3), sharey=True, layout="constrained")
for axis, (name, values) in zip(axes, panels.items()):
    image = axis.pcolormesh(time, range(24), values[:, :, 35], vmin=0, vmax=4)
    axis.set(title=name, xlabel="time (s)")
axes[0].set_ylabel("neuron")
figure.colorbar(image, label="spikes per bin", extend="max")

error = np.linalg.norm(cp.to_tensor() - rates) / np.linalg.norm(rates)
print(f"Relative error against the true rates: {error:.3f}")
plt.show()
