"""Record a release's public signatures, some models, and what those models give.

Run it with that release on the path, and name the folder to write:

    PYTHONPATH=release python tests/compatibility/record.py tests/compatibility/COMMIT

It uses only public names, and skips what the release lacks.
"""

import inspect
import json
import pickle
import sys
from pathlib import Path

import numpy as np

import tensorly_rcp as rcp

#: The keywords of each stored model. Those of least squares have no `loss`.
FITS = {
    "plain": {},
    "normalized": {"normalize_factors": True, "non_negative": True},
    "masked": {"mask": True},
    "denoised": {"denoise": True},
    "robust": {"loss": "robust"},
    "poisson": {"loss": "poisson"},
    "masked poisson": {"loss": "poisson", "mask": True},
}


def public_names():
    """Every public function, class, method and property, by its dotted name."""
    found = {}
    for prefix, module in {
        "": rcp,
        "plot.": rcp.plot,
        "datasets.": rcp.datasets,
    }.items():
        for name in getattr(module, "__all__", None) or _defined_in(module):
            member = getattr(module, name)
            if not inspect.ismodule(member):
                found[prefix + name] = member
    for name, cls in list(found.items()):
        if inspect.isclass(cls) and not issubclass(cls, Warning):
            own = (n for n in dir(cls) if not n.startswith("_"))
            found |= {f"{name}.{n}": getattr(cls, n) for n in own}
    return found


def _defined_in(module):
    return [
        name
        for name, member in vars(module).items()
        if getattr(member, "__module__", "") == module.__name__ and name[0] != "_"
    ]


def signature(member):
    """Each parameter's name, kind and default; None for what has no signature."""
    try:
        parameters = inspect.signature(member).parameters.values()
    except (TypeError, ValueError):
        return None
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in parameters
        if p.name[0] != "_"
    ]


def stored_objects():
    rng = np.random.default_rng(0)
    factors = [rng.gamma(2, 1, (length, 2)) for length in (16, 7, 6)]
    counts = rng.poisson(np.einsum("ir,jr,kr->ijk", *factors)).astype(float)
    tensor, mask = counts[:12], rng.random((12, 7, 6)) > 0.2
    known = inspect.signature(rcp.randomized_parafac).parameters
    stored = {"new": counts[12:], "observed": mask[:4], "models": {}, "scorers": {}}
    for name, options in FITS.items():
        if options.keys() <= known.keys():
            options = options | ({"mask": mask} if "mask" in options else {})
            cp = rcp.randomized_parafac(tensor, 2, random_state=0, **options)
            stored["models"][name] = cp
    if hasattr(rcp, "ParafacScores"):
        for name, data in {
            "whole": tensor,
            "gaps": np.where(mask, tensor, np.nan),
        }.items():
            stored["scorers"][name] = rcp.ParafacScores(2, random_state=0).fit(data)
        stored["scorers"]["ridge"] = rcp.ParafacScores(2, l2_reg=1.0).fit(tensor)
    return stored


def model_outputs(name, cp, stored):
    """Functions that give a model's scores, entries and predictions, by their names."""
    new, observed = stored["new"], stored["observed"]
    one_gap = np.ones(new.shape, bool)
    one_gap[0, 0, 0] = False
    outputs = {
        "tensor": cp.to_tensor,
        "scores": lambda: rcp.project(cp, new, 0),
        "non-negative scores": lambda: rcp.project(cp, new - 9, 0, non_negative=True),
        "scores beside a gap": lambda: rcp.project(cp, new, 0, mask=one_gap)[1:],
    }
    if hasattr(cp, "entries"):
        outputs["entries"] = lambda: cp.entries(([0, 5, -1], 2, [1, 1, 4]))
    if loss := FITS[name].get("loss"):
        outputs["scores by its loss"] = lambda: rcp.project(cp, new, 0, loss=loss)
    # Only a model that records its prior fixes the scores of incomplete samples.
    if "denoised" in stored["models"]:
        outputs["scores with gaps"] = lambda: rcp.project(
            cp, new, 0, mask=observed, loss=loss or "squared"
        )
    return {f"{name}: {key}": function for key, function in outputs.items()}


def scorer_outputs(name, scorer, stored):
    new, one_gap = stored["new"], stored["new"].copy()
    one_gap[0, 0, 0] = np.nan
    outputs = {
        "transform": lambda: scorer.transform(new),
        "transform beside a gap": lambda: scorer.transform(one_gap)[1:],
        "prediction": lambda: scorer.inverse_transform(scorer.transform(new)),
    }
    return {f"{name}: {key}": function for key, function in outputs.items()}


def outputs(stored):
    found = {}
    for name, cp in stored["models"].items():
        found |= model_outputs(name, cp, stored)
    for name, scorer in stored["scorers"].items():
        found |= scorer_outputs(name, scorer, stored)
    return found


def record(folder):
    folder.mkdir()
    lines = [
        f"{json.dumps(name)}: {json.dumps(signature(member))}"
        for name, member in public_names().items()
    ]
    (folder / "signatures.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    stored = stored_objects()
    (folder / "objects.pickle").write_bytes(pickle.dumps(stored))
    for name, cp in stored["models"].items():
        rcp.save_cp(folder / f"{name.replace(' ', '_')}.npz", cp)
    given = {name: function() for name, function in outputs(stored).items()}
    np.savez_compressed(folder / "outputs.npz", **given)


if __name__ == "__main__":
    record(Path(sys.argv[1]))
