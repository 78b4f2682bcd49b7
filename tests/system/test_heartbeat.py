"""A long call of LAPACK runs in a helper process, which gives the same bits and can be ended."""

import os
import signal
import sys
import time
from concurrent.futures import CancelledError
from contextvars import copy_context

import numpy as np
import psutil
import pytest
from scipy.linalg import svd

from dcoreset._system.heartbeat import listener, stoppable
from dcoreset._system.threads import tuned_process


def test_only_long_work_leaves_the_process():
    assert stoppable(os.getpid, work=1e6)() == os.getpid()
    assert stoppable(os.getpid, work=1e12)() != os.getpid()


def test_a_helper_gives_the_same_bits_in_the_same_layout():
    matrix = np.random.default_rng(0).normal(size=(400, 300))
    with tuned_process():
        here = svd(matrix, full_matrices=False)
    there = stoppable(svd, work=np.inf)(matrix, full_matrices=False)
    for ours, theirs in zip(here, there, strict=True):
        assert np.array_equal(ours, theirs)
        assert (theirs.strides, theirs.flags.writeable) == (ours.strides, True)


def test_a_listener_ends_the_call_and_its_helper():
    earlier, helpers = set(psutil.Process().children()), set()

    def listen(rows, error):
        helpers.update(set(psutil.Process().children()) - earlier)
        if helpers:
            raise CancelledError

    context = copy_context()
    context.run(listener.set, listen)
    with pytest.raises(CancelledError):
        context.run(stoppable(time.sleep, work=np.inf), 3600)
    assert [helper.is_running() for helper in helpers] == [False]


def test_an_error_is_raised_as_it_would_be_here():
    with pytest.raises(np.linalg.LinAlgError, match="positive definite"):
        stoppable(np.linalg.cholesky, work=np.inf)(-np.eye(2))


def test_without_a_python_to_start_the_work_is_done_here(monkeypatch, tmp_path):
    monkeypatch.setattr(sys, "executable", str(tmp_path / "python"))
    assert stoppable(os.getpid, work=np.inf)() == os.getpid()


@pytest.mark.skipif(os.name != "posix", reason="only POSIX says which signal ended a process")
def test_a_helper_that_is_killed_is_reported():
    with pytest.raises(RuntimeError, match="signal 9, perhaps for want of memory"):
        stoppable(signal.raise_signal, work=np.inf)(signal.SIGKILL)
