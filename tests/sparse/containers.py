"""Sparse arrays of every library, and planted tensors that are sparse."""

import numpy as np
import scipy.sparse

from tests.helpers import RANK, SHAPE, full

KINDS = ["scipy", "pydata", "pyttb", "torch", "jax"]


def listed(coords, values, shape, kind="scipy"):
    """The entries just as they are given: unsorted, unsummed and unchecked."""
    coords = np.array(coords)
    if kind == "scipy":
        array = scipy.sparse.coo_array((values, tuple(0 * coords)), shape=shape)
        array.coords = tuple(coords)
        return array
    if kind == "pydata":
        import sparse

        return sparse.COO(coords, values, shape, has_duplicates=False, sorted=True)
    if kind == "pyttb":
        import pyttb

        tensor = pyttb.sptensor(shape=shape)
        tensor.subs, tensor.vals = coords.T, values[:, None]
        return tensor
    if kind == "torch":
        import torch

        return torch.sparse_coo_tensor(coords, values, shape, check_invariants=False)
    import jax
    from jax.experimental.sparse import BCOO

    with (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64(True):
        return BCOO((values, coords.T), shape=shape)


def as_sparse(dense, kind="scipy"):
    coords = np.nonzero(dense)
    return listed(coords, dense[coords], dense.shape, kind)


def clusters(shape=SHAPE, rank=RANK, noise=0.1, seed=0, dtype=float):
    """Terms with sparse, non-negative vectors, and noise on 5% of all entries."""
    rng = np.random.default_rng(seed)
    factors = [
        (rng.random((n, rank)) + 0.5) * (rng.random((n, rank)) < 0.4) for n in shape
    ]
    if np.issubdtype(dtype, np.complexfloating):
        factors = [f * np.exp(6j * rng.random(f.shape)) for f in factors]
    tensor = full((None, factors))
    extra = rng.standard_normal(shape) * (rng.random(shape) < 0.05)
    tensor += extra * noise * np.linalg.norm(tensor) / np.linalg.norm(extra)
    return tensor.astype(dtype), (None, factors)
