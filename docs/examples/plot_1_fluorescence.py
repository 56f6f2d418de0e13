"""
Fluorescence: unmix three dyes
==============================

Each sample is a mixture of dyes, measured as an excitation-emission matrix. CP
recovers each dye's two spectra and its concentrations, though no sample is pure. This
analysis hides the scatter, chooses a rank, finds a faulty sample, validates the model
on halves, puts error bands on the spectra, and ends in a calibrated table of scores,
with checks that :doc:`Murphy and others </bibliography>` describe. The data is
simulated, so the truth is known.
"""

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import tensorly_rcp as rcp

rng = np.random.default_rng(0)
emission, excitation = np.arange(280, 481, 4), np.arange(240, 341, 4)


def bands(wavelengths, peaks, widths):
    return np.exp(-0.5 * ((wavelengths[:, None] - peaks) / widths) ** 2)


amounts = rng.uniform(0.1, 1, (30, 3)) * [3, 2, 1]
emitted = bands(emission, [350, 400, 320], [24, 28, 14])
absorbed = bands(excitation, [282, 310, 268], [16, 18, 12])
values = np.einsum("ir,jr,kr->ijk", amounts, emitted, absorbed)

shift = emission[:, None] - excitation
values += 5 * np.exp(-0.5 * (shift / 3) ** 2)  # Rayleigh scatter
values += 0.2 * rng.standard_normal(values.shape)
values[11] += 0.3 * rng.standard_normal(shift.shape)  # a faulty measurement

nm = {"units": "nm"}
eem = xr.DataArray(
    values,
    [
        ("sample", range(30)),
        ("emission", emission, nm),
        ("excitation", excitation, nm),
    ],
)

# %%
# Hide the scatter
# ----------------
# The ridge where emission equals excitation is not trilinear. One mask, which is true
# where an entry is to be used, serves all samples.

usable = abs(eem.emission - eem.excitation) > 12
options = {"mask": usable, "non_negative": True, "random_state": 0}

figure, axes = plt.subplots(1, 2, figsize=(9, 3), layout="constrained")
for axis, shown in zip(axes, [eem[0], eem[0].where(usable)]):
    shown.plot(x="emission", ax=axis, vmin=0)

# %%
# Choose the rank
# ---------------
# The error stops falling at three components.

sweep = rcp.rank_sweep(eem, range(1, 6), **options)
print(sweep)
rcp.plot.rank_sweep(sweep)

# %%
# Look for faulty samples
# -----------------------
# Only sample 11 is beyond a limit, so leave it out.

slices = rcp.slice_diagnostics(sweep.models[3], eem, "sample", mask=usable)
rcp.plot.outliers(slices)

good = eem[slices.residual <= slices.residual_limit]

# %%
# Validate on halves
# ------------------
# Spectra that are real come out of any half of the samples. The halves' curves lie on
# top of each other.

halves = rcp.split_half(good, 3, mode="sample", **options)
print(halves)
rcp.plot.split_half(halves)

# %%
# Spectra with error bands
# ------------------------
# The bootstrap fits the model and resamples its samples. The bands are 95% intervals,
# which are widest for the weakest dye. Each component is also a
# landscape over the two wavelengths.

# sphinx_gallery_thumbnail_number = 6
result = rcp.bootstrap(good, 3, mode="sample", **options)
print(result)
rcp.plot.components(result)
rcp.plot.maps(result.model, ("excitation", "emission"))

# %%
# A table of scores
# -----------------
# With spectra that peak at 1, a score is a dye's highest intensity in a sample: Fmax.

fmax = result.model.scale_to("sample", "max").to_xarray().factor_0.to_pandas()
print(fmax.head().round(3))

# %%
# Calibrate
# ---------
# A score is a concentration times an unknown constant. Five samples of known
# composition fix the constants, and the other samples test them. The components come
# largest first, which here is the order of the dyes.

scores, truth = fmax.to_numpy(), amounts[good["sample"]]
predicted = scores * truth[:5].sum(axis=0) / scores[:5].sum(axis=0)
print(f"Largest error of a concentration: {abs(predicted - truth)[5:].max():.3f}")

figure, axis = plt.subplots(figsize=(4.5, 4), layout="constrained")
axis.axline((0, 0), slope=1, color="lightgrey")
axis.plot(truth[5:], predicted[5:], "o", label=["dye 0", "dye 1", "dye 2"])
axis.set(xlabel="true concentration", ylabel="predicted concentration")
axis.legend()
plt.show()
