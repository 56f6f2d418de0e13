"""A file larger than the memory budget, and a Dask cluster smaller than its array.

Run as ``python -m benchmarks.large_data``. It needs Linux and 9 GB of free disk space,
and rewrites the measurements in docs/large-data.md.
"""

import argparse

from benchmarks.helpers.common import Output, machine
from benchmarks.parts import on_cluster, on_disk, unheld

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--quick", action="store_true", help="small arrays; only prints"
    )
    quick = parser.parse_args().quick
    output = Output("large-data.md", write=not quick)
    output.section(
        "disk", on_disk.measure(200, "20MB") if quick else on_disk.measure(1300, "1GB")
    )
    unheld.run(output, quick)
    output.section("cluster", on_cluster.measure(100 if quick else 900))
    output.section("machine", machine("dask"))
