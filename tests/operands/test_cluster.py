"""Dask: what a pass costs, and a real cluster on loopback."""

import os
import pickle
import signal
import tracemalloc
from collections.abc import Mapping

import cloudpickle
import dask.array
import netCDF4
import numpy as np
import pytest
from distributed import Client, LocalCluster, get_worker

from tensorly_rcp import project, randomized_parafac
from tensorly_rcp._operands.streamed.cluster import DaskStreamed
from tests.helpers import (
    RANK,
    SHAPE,
    CountingSource,
    congruence,
    error,
    planted,
    random_mask,
)
from tests.sparse.containers import as_sparse


def local_cluster(workers):
    return LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        processes=True,
        host="127.0.0.1",
        dashboard_address=None,
    )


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
    with local_cluster(2) as cluster, Client(cluster) as client:
        workers = set(client.run(os.getpid).values())
        cp = randomized_parafac(
            lazy, RANK, random_state=0, verbose=True, max_memory="1MB"
        )
    assert len(workers) == 2 and int(killed.read_text()) in workers
    assert congruence(cp, truth) > 0.999
    assert cp.report.relative_error == pytest.approx(error(tensor, cp))
    assert cp.report.relative_error < error(tensor, truth)
    assert "pass: project" in capsys.readouterr().err


def test_a_pass_adds_one_layer_with_a_few_tasks_for_each_chunk(monkeypatch):
    tensor, truth = planted((20, 20, 4))
    sizes, compute = [], DaskStreamed._compute

    def counting(self, task, label):
        graph = task.__dask_graph__()
        sizes.append((len(getattr(graph, "layers", [graph])), len(graph)))
        return compute(self, task, label)

    monkeypatch.setattr(DaskStreamed, "_compute", counting)
    scores = project(truth, dask.array.from_array(tensor, 2), 0)
    np.testing.assert_allclose(scores, truth[1][0])
    ((layers, tasks),) = sizes
    assert layers == 2 and tasks < 2.2 * 200


def test_a_mask_made_from_the_tensor_reads_no_chunk_twice():
    tensor, truth = planted()
    tensor[::2, ::3, 1] = np.nan
    source = CountingSource(tensor)
    lazy = dask.array.from_array(source, 10) * 1.0
    scores = project(truth, lazy, 0, mask=dask.array.isfinite(lazy))
    np.testing.assert_allclose(scores, truth[1][0])
    assert source.passes == 1


@pytest.mark.parametrize(
    "shape", [(400, 100, 100), (100, 1)], ids=["file", "broadcast"]
)
def test_a_mask_beside_a_dask_tensor_is_not_made_whole(tmp_path, shape):
    np.save(tmp_path / "mask.npy", np.random.default_rng(0).random(shape) < 0.9)
    mask = np.load(tmp_path / "mask.npy", mmap_mode="r")
    lazy = dask.array.ones((400, 100, 100), chunks=(4, 100, 100), dtype="float32")
    model = (None, [np.ones((length, 1)) for length in lazy.shape])
    with dask.config.set(scheduler="synchronous"):
        tracemalloc.start()
        scores = project(model, lazy, 0, mask=mask)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    np.testing.assert_allclose(scores, 1)
    assert peak < lazy.size * 0.75


@pytest.mark.parametrize("backend", ["jax"], indirect=True)
@pytest.mark.parametrize("sparse", [False, True])
def test_jax_arrays_travel_in_double_precision(backend, sparse):
    import jax

    def in_a_new_process(graph, keys, **_):
        graph = graph if isinstance(graph, Mapping) else graph.__dask_graph__()
        with (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64(
            False
        ):
            return dask.get(pickle.loads(cloudpickle.dumps(dict(graph))), keys)

    tensor, truth = planted()
    lazy = dask.array.from_array(tensor)
    with dask.config.set(scheduler=in_a_new_process):
        if sparse:
            # These chunks become JAX arrays, which are kept from one pass to the next.
            lazy = lazy.map_blocks(
                as_sparse, "pydata", meta=as_sparse(tensor, "pydata")
            )
            fixed = {"init": truth, "fixed_modes": [0, 1, 2]}
            assert randomized_parafac(lazy, RANK, **fixed).report.relative_error < 1e-12
        else:
            scores = project(truth, lazy, 0)
            np.testing.assert_allclose(scores, truth[1][0], rtol=1e-11)


@pytest.mark.parametrize(("budget", "kept"), [(None, True), ("400kB", False)])
def test_sparse_chunks_are_sorted_once_if_they_fit(budget, kept):
    (tensor, truth), reads = planted(noise=0.1), []

    def read(block):
        reads.append(block.shape)
        return as_sparse(block, "pydata")

    chunks = dask.array.from_array(tensor, (12, -1, -1))
    lazy = chunks.map_blocks(read, meta=as_sparse(tensor[:1], "pydata"))
    options = {"init": truth, "n_iter_max": 3, "tol": 0, "max_memory": budget}
    cp = randomized_parafac(lazy, RANK, **options)
    assert (len(reads) == 2 * 2) == kept
    assert cp.report.relative_error == pytest.approx(error(tensor, cp))


READS = []


def _noted(block):
    worker = get_worker()
    task = worker.state.tasks[worker.get_current_task()]
    READS.append((worker.name, (task.annotations or {}).get("retries")))
    return block


@pytest.mark.parametrize("budget", [None, "120kB"])
def test_annotations_reach_the_scheduler(budget):
    (tensor, truth), mask = planted(noise=0.1), random_mask()
    READS.clear()
    options = {"processes": False, "host": "127.0.0.1", "dashboard_address": None}
    with (
        LocalCluster(n_workers=2, protocol="tcp", **options) as cluster,
        Client(cluster),
    ):
        lazy = dask.array.from_array(tensor, (6, -1, -1))
        held = dask.array.from_array(mask, (6, -1, -1)).persist()
        with dask.annotate(workers=[1], retries=3):
            lazy = lazy.map_blocks(_noted, meta=tensor[:0])
        fit = {"init": truth, "n_iter_max": 1, "n_starts": 1, "max_memory": budget}
        cp = randomized_parafac(lazy, RANK, mask=held, **fit)
    assert set(READS) == {(1, 3)} and (len(READS) > 4) == bool(budget)
    assert cp.report.relative_error == pytest.approx(error(tensor, cp, mask))


@pytest.fixture(scope="module")
def one_worker():
    """A cluster for the last tests, since a worker takes seconds to start."""
    with local_cluster(1) as cluster:
        yield cluster


def test_what_a_cluster_holds_and_what_only_the_client_can_read(tmp_path, one_worker):
    tensor, truth = planted(noise=0.1)
    mask, lazy = random_mask(), dask.array.from_array(tensor, 12)
    expected = project(truth, tensor, 0, mask=mask)
    with (
        Client(one_worker),
        netCDF4.Dataset(tmp_path / "mask.nc", "w") as file,
    ):
        # It fits the budget, so the call persists it.
        cp = randomized_parafac(lazy, RANK, random_state=0)
        assert error(tensor, cp) < error(tensor, truth)
        names = [file.createDimension(n, length) for n, length in zip("abc", SHAPE)]
        stored = file.createVariable("mask", "i1", names, fill_value=-1)
        stored[:] = np.ma.array(np.ones(SHAPE), mask=~mask)
        held, held_mask = dask.persist(lazy, dask.array.from_array(mask, 12))
        for data, given in [(held, held_mask), (held + 0, mask), (lazy, stored)]:
            np.testing.assert_allclose(project(truth, data, 0, mask=given), expected)


def test_a_mask_travels_once(monkeypatch, one_worker):
    (tensor, truth), mask = planted(noise=0.1), random_mask()
    lazy, sizes = dask.array.from_array(tensor, (12, -1, -1)), []
    run = DaskStreamed._run

    def measured(self, job, chunks, label):
        sizes.append(len(pickle.dumps(chunks)))
        return run(self, job, chunks, label)

    monkeypatch.setattr(DaskStreamed, "_run", measured)
    options = {"mask": mask, "init": truth, "n_iter_max": 2}
    with Client(one_worker):
        cp = randomized_parafac(lazy, RANK, **options)
    assert len(sizes) > 3 and max(sizes) < mask.nbytes / 10
    assert cp.report.relative_error == pytest.approx(error(tensor, cp, mask))
