"""The shipped Slurm files on a real Slurm. As root, with slurm-wlm and munge installed:

tests/slurm/two-nodes.sh pytest tests/clusters/test_slurm.py
"""

import os
import subprocess
from contextlib import suppress
from pathlib import Path

import psutil
import pytest
from cluster_support import (
    CONFIGS,
    GOAL,
    StalledTable,
    assert_same_as_in_this_process,
    environment,
    interrupt_busy_cluster,
    on_loopback,
    running,
    summarize_command,
    until,
    write_table,
)

pytestmark = pytest.mark.skipif(
    not os.environ.get("DCORESET_TEST_SLURM"), reason="run it through tests/slurm/two-nodes.sh"
)
CLOSED = ("queue: null", "queue: closed")  # a partition that takes jobs and starts none


def slurm(*command):
    arguments = list(map(str, command))
    return subprocess.check_output(arguments, env=environment(), text=True).split()


def jobs(states):
    return slurm("squeue", "--noheader", "--format=%i", f"--states={states}")


def submit_driver(config):
    arguments = ["big.zarr", "out.zarr", *GOAL, "--cluster", config, "--workers", 4]
    return slurm("sbatch", "--parsable", CONFIGS / "slurm-driver.sbatch", *arguments)[0]


@pytest.fixture(autouse=True)
def leaves_the_queue_empty(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_table(tmp_path)
    yield
    assert jobs("PENDING,RUNNING") == []
    until(lambda: not jobs("COMPLETING"))


def test_the_same_bits_as_a_local_run(tmp_path):
    before = len(jobs("all"))
    flags = ["--cluster", on_loopback("slurm.yaml", tmp_path), "--workers", 4]
    with running(summarize_command(*flags), tmp_path) as command:
        command.finish()
    assert len(jobs("all")) == before + 2
    assert_same_as_in_this_process(tmp_path)


def test_ctrl_c_during_a_task(tmp_path):
    interrupt_busy_cluster(on_loopback("slurm.yaml", tmp_path), tmp_path)


def test_ctrl_c_while_the_jobs_are_pending(tmp_path):
    flags = ["--cluster", on_loopback("slurm.yaml", tmp_path, CLOSED), "--workers", 4]
    with running(summarize_command(*flags), tmp_path) as command:
        until(lambda: len(jobs("PENDING")) == 2)
        command.signal_group()
        command.finish(130)


def test_jobs_that_never_start(tmp_path):
    flags = ["--cluster", on_loopback("slurm.yaml", tmp_path, CLOSED), "--wait", 1]
    with running(summarize_command(*flags), tmp_path) as command:
        assert "No worker joined" in command.finish(2)


def test_a_partition_that_does_not_exist(tmp_path):
    config = on_loopback("slurm.yaml", tmp_path, ("queue: null", "queue: absent"))
    with running(summarize_command("--cluster", config), tmp_path) as command:
        assert "invalid partition specified: absent" in command.finish(2)


def test_the_driver_script(tmp_path):
    driver = submit_driver(on_loopback("slurm.yaml", tmp_path))
    until(lambda: driver not in jobs("PENDING,RUNNING,COMPLETING"))
    assert driver in jobs("COMPLETED"), (tmp_path / f"dcoreset-driver-{driver}.log").read_text()
    assert_same_as_in_this_process(tmp_path)


def test_cancelling_the_driver_cancels_its_workers(tmp_path):
    driver = submit_driver(on_loopback("slurm.yaml", tmp_path, CLOSED))
    until(lambda: len(set(jobs("PENDING")) - {driver}) == 2)
    slurm("scancel", driver)
    until(lambda: driver not in jobs("RUNNING,COMPLETING"))


def test_a_node_that_is_lost_changes_no_bit(tmp_path):
    """This comes last, since the node does not come back."""
    flags = ["--cluster", on_loopback("slurm.yaml", tmp_path), "--workers", 4]
    with (
        StalledTable(tmp_path) as table,
        running(summarize_command(*flags, source=table.url), tmp_path) as command,
    ):
        worker = table.a_waiting_worker()
        nodes = slurm("squeue", "--noheader", "--format=%N", "--states=RUNNING")
        assert sorted(nodes) == ["first", "second"]

        node = worker.environ()["SLURMD_NODENAME"]
        daemon = Path(os.environ["SLURM_CONF"]).with_name(f"{node}.pid").read_text()
        job = next(parent for parent in worker.parents() if parent.name() == "slurmstepd")
        for process in [psutil.Process(int(daemon)), job, *job.children(recursive=True)]:
            with suppress(psutil.NoSuchProcess):
                process.kill()
        until(lambda: slurm("sinfo", "--noheader", "--format=%t", "--nodes", node) == ["down*"])

        table.released.set()
        assert "may still be in the queue" not in command.finish()
    assert_same_as_in_this_process(tmp_path)
