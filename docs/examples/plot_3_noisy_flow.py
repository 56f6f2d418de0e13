"""
A noisy flow: recover a vortex street
=====================================

Snapshots of a flow form a tensor of y × x × time. A CP model of it has few parameters,
so it keeps little of the noise. The flow here is a formula that imitates the vorticity
behind a cylinder: two rows of vortices, which spread and fade as they drift. The noise
has three times the norm of the flow.
"""

import matplotlib.pyplot as plt
import numpy as np

import tensorly_rcp as rcp

y, x, t = np.ix_(np.linspace(-2, 2, 60), np.linspace(0, 12, 140), np.arange(100) / 25)
phase, width = 2 * np.pi * (x / 3 - t), 0.25 + 0.025 * x


def row(side):
    along = np.exp(2 * (side * np.cos(phase) - 1))
    return side * along * np.exp(-0.5 * ((y - 0.5 * side) / width) ** 2)


flow = (row(1) + row(-1)) * np.tanh(x) * np.exp(-x / 12)
noise = np.random.default_rng(0).standard_normal(flow.shape)
noisy = flow + 3 * np.linalg.norm(flow) / np.linalg.norm(noise) * noise


def error(estimate):
    return np.linalg.norm(estimate - flow) / np.linalg.norm(flow)


# %%
# Fit with and without ``denoise``
# --------------------------------
# Past the best rank, least squares spends its components on the noise. With
# ``denoise=True`` the surplus ones fade, so a generous rank does little harm. The usual
# alternative, a truncated SVD of the snapshots (POD), has a parameter for every pixel
# in each mode, and keeps more noise.

ranks = [2, 3, 5, 8, 12, 20, 30]
U, s, Vt = np.linalg.svd(noisy.reshape(-1, 100), full_matrices=False)
estimates = {"POD": {}, "CP": {}, "CP, denoised": {}}
for rank in ranks:
    plain = rcp.randomized_parafac(noisy, rank, random_state=0)
    cp = rcp.randomized_parafac(noisy, rank, denoise=True, random_state=0)
    pod = (U[:, :rank] * s[:rank]) @ Vt[:rank]
    estimates["POD"][rank] = pod.reshape(flow.shape)
    estimates["CP"][rank] = plain.to_tensor()
    estimates["CP, denoised"][rank] = cp.to_tensor()

figure, axis = plt.subplots(figsize=(6, 3.5), layout="constrained")
for name, by_rank in estimates.items():
    errors = [error(by_rank[rank]) for rank in ranks]
    axis.plot(ranks, errors, "o-", label=name)
    print(f"{name:>12}:", *(f"{value:.3f}" for value in errors))
axis.set(xlabel="rank", ylabel="relative error against the clean flow", xticks=ranks)
axis.set_ylim(0, 1)
axis.legend()

# %%
# One snapshot
# ------------
# Each method is shown at its best rank.

# sphinx_gallery_thumbnail_number = 2
panels = {"clean": flow, "measured": noisy}
for name in ["POD", "CP, denoised"]:
    panels[name] = min(estimates[name].values(), key=error)

figure, axes = plt.subplots(2, 2, figsize=(9, 3.8), layout="constrained")
for axis, (name, values) in zip(axes.flat, panels.items()):
    axis.imshow(values[:, :, 0], cmap="RdBu_r", vmin=-0.8, vmax=0.8)
    axis.set(title=f"{name}: error {error(values):.2f}", xticks=[], yticks=[])

# %%
# Snapshots that keep arriving
# ----------------------------
# A camera's old frames need not be kept. The first fifth is compressed and fitted. Each
# of 20 batches is then appended to the compression, and ten sweeps update the model.

small = rcp.compress(noisy[:, :, :20], 12, random_state=0)
updated = rcp.randomized_parafac(small, 12, random_state=0)
for batch in np.split(noisy[:, :, 20:], 20, axis=2):
    small = small.append(batch, mode=2)
    updated = rcp.randomized_parafac(small, 12, init=updated, n_iter_max=10)

print(small)
print(f"Error of the updated model: {error(updated.to_tensor()):.3f}")
print(f"Error of a fit of all snapshots: {error(estimates['CP'][12]):.3f}")

# %%
# The leading components
# ----------------------
# The first is the mean flow. A wave that travels takes two components, a quarter of a
# period apart in both x and time. Such a pair can be rotated without changing the
# model, so read it as a pair.

names = ["y", "x", "time"]
rcp.plot.components(cp, mode_names=names, components=range(5))

# %%
# The spatial modes
# -----------------
# A component's vectors along y and x together are a map of the flow.

rcp.plot.maps(cp, (0, 1), mode_names=names, components=range(5))
plt.show()
