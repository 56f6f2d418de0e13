"""A real Dask cluster, on loopback."""

import os
import signal

import dask.array
import pytest
from distributed import Client, LocalCluster

from tensorly_rcp import randomized_parafac
from tests.helpers import RANK, congruence, error, planted


def test_the_model_survives_the_loss_of_a_worker(tmp_path, capsys):
    tensor, truth = planted((60, 50, 40), noise=0.1)
    reads, killed = tmp_path / "reads", tmp_path / "killed"

    def read(block, block_id=None):
        # The second read of this chunk is in the middle of the second pass.
        if block_id == (2, 1, 0):
            with reads.open("a") as log:
                log.write("x")
            if reads.read_text() == "xx":
                killed.write_text(str(os.getpid()))
                os.kill(os.getpid(), signal.SIGKILL)
        return block

    chunks = dask.array.from_array(tensor, (17, 23, 40))
    lazy = chunks.map_blocks(read, meta=tensor[:0, :0, :0])
    cluster = LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        processes=True,
        host="127.0.0.1",
        dashboard_address=None,
    )
    with cluster, Client(cluster) as client:
        workers = set(client.run(os.getpid).values())
        cp = randomized_parafac(lazy, RANK, random_state=0, verbose=True)
    assert len(workers) == 2 and int(killed.read_text()) in workers
    assert congruence(cp, truth) > 0.999
    assert cp.report.relative_error == pytest.approx(error(tensor, cp))
    assert cp.report.relative_error < error(tensor, truth)
    assert "pass: project" in capsys.readouterr().err
