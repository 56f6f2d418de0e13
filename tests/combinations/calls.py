"""Random legitimate calls: two to four options, and planted data that obeys them."""

import math
from dataclasses import dataclass, field

import numpy as np
from scipy.special import expit

from tests.families import drawn
from tests.helpers import full

#: Each is one option. Those that are listed twice are drawn twice as often.
TOPICS = (
    *("constraint", "constraint", "mask", "mask", "rank", "rank", "non_negative"),
    *("loss", "fixed_modes", "init", "method", "dtype", "scale", "container"),
    *("compression", "n_starts", "normalize_factors", "stabilize", "l2_reg"),
)
CHOICES = {
    "constraint": [
        *("unimodality", "monotonicity", "orthogonal", "hard_sparsity", "simplex"),
        *("normalized_sparsity", "soft_sparsity", "normalize", "smoothness"),
        *("l1_reg", "group_lasso", "l2_square_reg"),
    ],
    "mask": ["random", "random", "fibres", "shared", "block", "weights"],
    "rank": ["high", "high", "low"],
    "loss": ["robust", "poisson"],
    "init": ["svd", "gevd", "random", "near"],
    "method": ["bcd"],
    "dtype": ["float32", "float32", "complex128"],
    "scale": [1e-9, 1e-3, 1e4, 1e12],
    "container": ["fortran", "source", "source", "masked", "sparse", "xarray", "dask"],
    "compression": [
        {"compress_modes": []},
        {"compress_modes": [0]},
        {"n_oversamples": 4},
        {"n_power_iter": 2},
        {"sketch": "uniform"},
        {"sketch": "khatri_rao"},
    ],
}
#: Every fifth call takes one of these in turn, if it can.
LIKELIHOODS = ("negative_binomial", "gamma", "bernoulli", "poisson")
POSITIVE = {*LIKELIHOODS} - {"bernoulli"}
PENALTIES = {"smoothness": 0.3, "l1_reg": 0.02, "group_lasso": 0.02}
PENALTIES |= {"l2_square_reg": 1e-3}
_SETS_SCALE = {"simplex", "soft_sparsity", "normalize", "normalized_sparsity"}
_ORDERED = {"simplex", "unimodality", "monotonicity"}
_WITH_ZEROS = {"hard_sparsity", "normalized_sparsity", "l1_reg", "group_lasso"}
_LENGTHS = {2: (24, 50), 3: (10, 26), 4: (6, 12), 5: (4, 8)}


@dataclass
class Call:
    seed: int
    #: What was drawn for each topic.
    picks: dict
    rank: int
    #: The planted factors, and the data that was made from them.
    factors: list
    tensor: np.ndarray
    #: 0 for a hidden entry. They broadcast.
    weights: np.ndarray | None
    #: The noise's norm over that of the clean tensor, without any outliers.
    noise: float
    options: dict = field(default_factory=dict)

    @property
    def clean(self):
        return self.means((None, self.factors))

    def means(self, cp):
        """What a model predicts for the data."""
        return expit(full(cp)) if self.picks.get("loss") == "bernoulli" else full(cp)

    def __str__(self):
        picks = ", ".join(f"{topic}={pick}" for topic, pick in self.picks.items())
        ranks = f"rank {self.rank} for {self.factors[0].shape[1]}"
        return f"{self.tensor.shape}, {ranks}, noise {self.noise:.2g}, {picks}"


def generate(seed):
    """The same call for the same seed."""
    rng = np.random.default_rng([27, seed])
    while not _is_legitimate(picks := _draw_picks(rng)):
        pass
    # By the seed and not by a draw, so that any call without it stays as it was.
    loss = {"loss": LIKELIHOODS[seed // 5 % len(LIKELIHOODS)]}
    if seed % 5 == 2 and len(picks | loss) <= 4 and _is_legitimate(picks | loss):
        picks |= loss
    if seed % 4 == 0 and len(picks) < 4 and _is_legitimate(picks | {"denoise": True}):
        picks["denoise"] = True
    while not _is_determined(call := _plant(seed, picks, rng)):
        pass
    return call


def _one_of(choices, rng):
    return choices[rng.integers(len(choices))]


def _draw_picks(rng):
    count, picks = rng.integers(2, 5), {}
    while len(picks) < count:
        topic = _one_of(TOPICS, rng)
        picks[topic] = _one_of(CHOICES.get(topic, [True]), rng)
    return picks


def _is_legitimate(picks):
    """False for what the manual refuses, or says cannot work."""
    has, constraint, loss = picks.keys(), picks.get("constraint"), picks.get("loss")
    refused = [
        constraint in _SETS_SCALE and has & {"normalize_factors", "l2_reg"},
        picks.get("dtype") == "complex128"
        and (constraint in _ORDERED or has & {"non_negative", "loss"}),
        loss in LIKELIHOODS
        and (has & {"method", "compression"} or picks.get("init") in ("svd", "gevd")),
        loss in LIKELIHOODS and loss != "gamma" and "scale" in has,
        loss in POSITIVE and "l2_reg" in has,
        loss == "gamma" and constraint in _WITH_ZEROS,
        # Maximum likelihood diverges where a model separates the ones from the zeros.
        loss == "bernoulli" and "stabilize" in has,
        loss == "robust" and picks.get("container") == "sparse" and "mask" not in has,
        has >= {"denoise", "stabilize"},
        "fixed_modes" in has and has & {"init", "rank"},
        "rank" in has and picks.get("init") == "near",
        # Without the prior, surplus components are free where nothing is observed.
        picks.get("rank") == "high" and has >= {"mask", "stabilize"},
        # A robust fit takes what too low a rank lacks for outliers.
        picks.get("rank") == "low" and loss == "robust",
        picks.get("container") == "masked" and picks.get("mask") in (None, "weights"),
    ]
    return not any(refused)


def _is_determined(call):
    """Whether the whole and each slice have several observations per parameter."""
    weights = 1 if call.weights is None else call.weights
    observed = np.broadcast_to(weights, call.tensor.shape) > 0
    each = 12 if call.picks.get("loss") in ("robust", "bernoulli") else 4
    modes = range(observed.ndim)
    least = min(observed.sum(tuple(set(modes) - {mode})).min() for mode in modes)
    enough = observed.sum() >= each * call.rank * sum(observed.shape)
    return enough and least >= each * call.rank


def _plant(seed, picks, rng):
    order = _one_of([2, 3, 3, 3, 3, 4, 4, 5], rng)
    shape = rng.integers(*_LENGTHS[order], order)
    shaped, other = rng.choice(order, 2, replace=False).tolist()
    # A shape needs room, and one of the other modes is sometimes short.
    shape[shaped] = max(shape[shaped], 16 * ("constraint" in picks))
    if order > 2 and rng.random() < 0.2:
        shape[other] = rng.integers(2, 5)
    rank = int(rng.integers(1 + (picks.get("rank") == "low"), 5))
    positive = "non_negative" in picks or picks.get("loss") in POSITIVE
    factors = [_plain((length, rank), picks, positive, rng) for length in shape]
    options = {}
    if name := picks.get("constraint"):
        factors[shaped], value = _shaped(name, factors[shaped], positive, rng)
        options[name] = [shaped] if name == "orthogonal" else {shaped: value}
    size = 2.0 if picks.get("loss") == "bernoulli" else 1
    size = rng.uniform(5, 50) if picks.get("loss") in POSITIVE else size
    size *= picks.get("scale", 1) / math.sqrt(np.mean(abs(full((None, factors))) ** 2))
    factors[other] *= size
    weights = _weights(picks.get("mask"), tuple(shape), rng)
    tensor, noise = _measured(full((None, factors)), weights, picks, rng)
    fitted = rank + {"high": rng.integers(1, 4), "low": -1}.get(picks.get("rank"), 0)
    options |= _keywords(picks, factors, other, positive, rng)
    return Call(seed, picks, int(fitted), factors, tensor, weights, noise, options)


def _plain(shape, picks, positive, rng):
    if positive:
        return rng.random(shape) ** 2 + 0.02
    factor = rng.standard_normal(shape)
    if picks.get("dtype") == "complex128":
        return factor + 1j * rng.standard_normal(shape)
    return factor


def _shaped(name, factor, positive, rng):
    """A factor that obeys a constraint or suits a penalty, and the keyword's value."""
    length, rank = factor.shape
    grid = (np.arange(length)[:, None] + 0.5) / length
    centres = (np.arange(rank) + rng.uniform(0.3, 0.7, rank)) / rank
    peaks = np.exp(-0.5 * ((grid - centres) * rank / rng.uniform(0.25, 0.4, rank)) ** 2)
    half = rng.permuted(np.broadcast_to(grid < 0.5, factor.shape), axis=0)
    clusters = rng.permutation(length)[:, None] % rank == np.arange(rank)
    count, sums = int(half.sum()), abs(factor).sum(axis=0)
    planted = {
        "unimodality": (peaks, True),
        "monotonicity": (peaks.cumsum(axis=0), True),
        "orthogonal": (
            factor * clusters if positive else np.linalg.qr(factor)[0],
            True,
        ),
        "hard_sparsity": (factor * half, count),
        "normalized_sparsity": (factor * half / np.linalg.norm(factor * half), count),
        "simplex": (abs(factor) / sums, 1.0),
        "soft_sparsity": (factor / sums, 1.5),
        "normalize": (factor / abs(factor).max(axis=0), True),
    }
    suited = {"smoothness": peaks, "l1_reg": factor * half}
    suited["group_lasso"] = factor * half[:, :1]
    return planted.get(name) or (suited.get(name, factor), PENALTIES[name])


def _weights(kind, shape, rng):
    if kind is None:
        return None
    if kind == "weights":
        return rng.choice([0, 0.25, 1, 4], shape, p=[0.1, 0.3, 0.3, 0.3])
    if kind == "block":
        observed = np.ones(shape, bool)
        observed[: shape[0] // 3, : shape[1] // 3] = False
        return observed
    size = list(shape)
    if kind != "random" and len(shape) > 2:
        size[rng.integers(len(shape))] = 1
    observed = rng.random(size) > rng.uniform(0.05, 0.5 if kind == "random" else 0.3)
    return observed if kind == "shared" else np.broadcast_to(observed, shape).copy()


def _measured(clean, weights, picks, rng):
    """The data, and the relative size of its noise."""
    loss, size = picks.get("loss"), math.sqrt(np.mean(abs(clean) ** 2))
    level = _one_of([0.01, 0.03, 0.1, 0.3] if loss else [0, 0.01, 0.1, 0.3], rng)
    noise = level * size * _plain(clean.shape, picks, False, rng)
    if picks.get("mask") == "weights":
        noise /= np.sqrt(np.where(weights > 0, weights, 1))
    tensor = clean + noise
    if loss in LIKELIHOODS:
        tensor = drawn(loss, clean, level**2, rng)
        clean = expit(clean) if loss == "bernoulli" else clean
        noise = tensor - clean
    if loss == "robust":
        spoilt = rng.random(clean.shape) < rng.uniform(0.01, 0.08)
        tensor += 10 * size * spoilt * rng.choice([-1, 1], clean.shape)
    relative = float(np.linalg.norm(noise) / np.linalg.norm(clean))
    return tensor.astype(picks.get("dtype", float)), relative


def _keywords(picks, factors, fixed, positive, rng):
    options = dict(picks.get("compression", {}))
    options |= {key: picks[key] for key in ("loss", "method", "init") if key in picks}
    plain = {"non_negative": True, "normalize_factors": True, "stabilize": False}
    plain["denoise"] = True
    plain["n_starts"] = int(rng.integers(3, 6))
    # So much shrinks a component by about a thousandth, at any scale.
    size = np.linalg.norm(full((None, factors))) / factors[0].shape[1]
    free, share = len(factors), size
    if "fixed_modes" in picks:
        free, share = free - 1, size / np.linalg.norm(factors[fixed], axis=0).mean()
    plain["l2_reg"] = 1e-3 * size**2 / share ** (2 / free)
    options |= {key: value for key, value in plain.items() if key in picks}
    if picks.get("init") == "near":
        near = [f * rng.uniform(0.8, 1.2, f.shape) for f in factors]
        options["init"] = None, near
    if "fixed_modes" in picks:
        start = [
            _plain(f.shape, picks, rng.random() < 0.5 or positive, rng) for f in factors
        ]
        start[fixed] = factors[fixed]
        options |= {"init": (None, start), "fixed_modes": [fixed]}
    return options
