"""Speed and accuracy side by side. A full run rewrites docs/performance.md."""

import argparse
from pathlib import Path

import numpy as np

from benchmarks.helpers.cases import Case
from benchmarks.helpers.common import Output, machine
from benchmarks.parts import (
    backends,
    beside,
    comparison,
    constraints,
    factors,
    families,
    features,
    hidden,
    likelihoods,
    limits,
    losses,
    missing,
    networks,
    parafac2,
    recovery,
    same_error,
    verdicts,
)

PARTS = {
    "factors": factors,
    "comparison": comparison,
    "same_error": same_error,
    "beside": beside,
    "backends": backends,
    "limits": limits,
    "recovery": recovery,
    "families": families,
    "missing": missing,
    "hidden": hidden,
    "features": features,
    "verdicts": verdicts,
    "constraints": constraints,
    "losses": losses,
    "likelihoods": likelihoods,
    "parafac2": parafac2,
    "networks": networks,
}


def own_tensor(path: Path, rank: int, held_out: float | None) -> str:
    """Compare with every peer, or with masked `parafac` if entries are missing."""
    tensor = np.load(path)
    if tensor.ndim < 3 or tensor.dtype.kind not in "biuf":
        raise SystemExit(
            f"--file needs real numbers in 3 or more modes; {path} has not."
        )
    case = Case(path.name, rank, lambda: np.ascontiguousarray(tensor, float))
    if held_out is not None or np.isnan(tensor).any():
        share = held_out or 0.1
        speed = missing.comparison([missing.held_out(case, share)], seeds=3)
        return f"{speed}\n\n{hidden.of_case(case, share)}"
    results = [comparison.compare(case, seeds=3)]
    cells = comparison.per_case(results, lambda result, name: result.medians[name])
    return f"{comparison.summary(results)}\n\n{cells}"


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add("--only", choices=PARTS, action="append", help="run only this part")
    add("--quick", action="store_true", help="a few minutes; only prints")
    add("--file", type=Path, help="compare on this .npy tensor instead; NaN is missing")
    add("--rank", type=int, help="the rank for --file")
    add("--held-out", type=float, help="hide this share of --file, and predict it")
    add("--device", help="only compare NumPy with torch on this device, such as cuda")
    add("--beside", metavar="COMMIT", help="add this earlier commit to some tables")
    add("--data", type=Path, metavar="FOLDER", help="add its tensors to some tables")
    args = parser.parse_args(arguments)
    if (args.file is None) != (args.rank is None):
        parser.error("give --file and --rank together")
    if args.file and not (args.file.suffix == ".npy" and args.file.is_file()):
        parser.error(f"--file {args.file} is not a .npy file")
    if args.held_out is not None and not (args.file and 0 < args.held_out < 1):
        parser.error("--held-out goes with --file, and lies between 0 and 1")
    if args.device and (args.file or args.only):
        parser.error("--device goes with neither --file nor --only")
    write = not (args.quick or args.file or args.device)
    output = Output("performance.md", write, args.beside, args.data)
    if args.device:
        output.section(args.device, backends.on_device(args.device, args.quick))
        return
    if args.file:
        output.section(args.file.name, own_tensor(args.file, args.rank, args.held_out))
        return
    output.section("machine", machine("torch", "jax", "pyttb", "tensortools"))
    for name in args.only or PARTS:
        PARTS[name].run(output, args.quick)


if __name__ == "__main__":
    main()
