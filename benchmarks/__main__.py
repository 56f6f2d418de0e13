"""Speed and accuracy side by side. A full run rewrites docs/performance.md."""

import argparse

from benchmarks import backends, comparison, features, limits, recovery
from benchmarks.common import Output, machine

PARTS = {
    "comparison": comparison,
    "backends": backends,
    "limits": limits,
    "recovery": recovery,
    "features": features,
}

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("--only", choices=PARTS, action="append", help="run only this part")
parser.add_argument("--quick", action="store_true", help="about a minute; only prints")
args = parser.parse_args()
output = Output("performance.md", write=not args.quick)
output.section("machine", machine("torch", "jax", "pyttb", "tensortools"))
for name in args.only or PARTS:
    PARTS[name].run(output, args.quick)
