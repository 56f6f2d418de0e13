"""Programs and models of every release still work, and give what they gave then.

Nothing here fits a model, since a better solver may find another.
"""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest

import tensorly_rcp as rcp
from tests.compatibility import record

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/outputs.npz"))
#: New defaults that serve every earlier program. "auto" still compares three starts.
REPLACED = {("project", "loss"): "None", ("rank_sweep", "n_starts"): "'auto'"}

pytestmark = pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)


def breaks(name, old, new):
    """The ways in which a call that suits `old` would not suit `new`."""
    now = {parameter: (kind, default) for parameter, kind, default in new}
    kinds = {kind for kind, _ in now.values()}
    for place, (parameter, kind, default) in enumerate(old):
        if kind.startswith("VAR_"):
            if kind not in kinds:
                yield f"{name} lost *{parameter}"
        elif parameter not in now:
            yield f"{name} lost {parameter}"
        elif kind != "KEYWORD_ONLY" and [p[:2] for p in new[place : place + 1]] != [
            [parameter, kind]
        ]:
            yield f"{name} moved {parameter}"
        elif default and now[parameter][1] not in (
            default,
            REPLACED.get((name, parameter), default),
        ):
            yield f"{name} changed the default of {parameter} from {default}"
    for parameter in now.keys() - {parameter for parameter, *_ in old}:
        if now[parameter][1] is None and not now[parameter][0].startswith("VAR_"):
            yield f"{name} now requires {parameter}"


def test_the_public_signatures(release):
    names, found = record.public_names(), []
    for name, old in json.loads((release / "signatures.json").read_text()).items():
        if name not in names:
            found.append(f"{name} is gone")
        elif old is not None:
            found += breaks(name, old, record.signature(names[name]))
    assert not found


@pytest.mark.parametrize("kept_in", ["a pickle", "files"])
def test_stored_models_give_the_same(release, kept_in):
    stored = pickle.loads((release / "objects.pickle").read_bytes())
    if kept_in == "files":
        for name in stored["models"]:
            path = release / f"{name.replace(' ', '_')}.npz"
            stored["models"][name] = rcp.load_cp(path)
    outputs = record.outputs(stored)
    for name, expected in np.load(release / "outputs.npz").items():
        # The other losses iterate, so their scores have a tolerance.
        iterated = name.endswith(("its loss", "with gaps"))
        iterated &= "loss" in record.FITS.get(name.partition(":")[0], {})
        bound = (1e-3 if iterated else 1e-9) * np.abs(expected).max()
        np.testing.assert_allclose(outputs[name](), expected, 0, bound, err_msg=name)
