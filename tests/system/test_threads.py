"""BLAS has one thread inside a run, and the caller's number after it."""

import os
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import dask
import pytest
from support import local_client
from threadpoolctl import ThreadpoolController, threadpool_limits

import dcoreset as dc
from dcoreset._system import threads

PATIENCE = 60


def counts():
    return {pool["num_threads"] for pool in ThreadpoolController().select(user_api="blas").info()}


pytestmark = pytest.mark.skipif(not counts(), reason="this BLAS has no thread limit")


@pytest.fixture(autouse=True)
def callers_limit(deep_tree):
    """The caller's own limit, which also makes this thread the one that threadpoolctl obeys."""
    with threadpool_limits(3, "blas"), dask.config.set(scheduler="threads", num_workers=2):
        assert counts() == {3}
        yield


@pytest.mark.parametrize("scheduler", ["threads", "sync"])
def test_tasks_have_one_thread_and_the_caller_keeps_its_own(table, scheduler):
    inside = set()
    loss = dc.Queries(lambda rows: inside.update(counts()) or rows**2)
    with dask.config.set(scheduler=scheduler):
        coreset = dc.summarize(table[:1000], loss, size=3)
    assert (inside, counts()) == ({1}, {3})
    dc.merge([coreset, coreset], size=3)
    assert counts() == {3}


def test_a_worker_in_this_process_leaves_the_limit(table):
    with local_client(1, threads_per_worker=2, processes=False, protocol="tcp://") as client:
        dc.summarize(table[:1000], dc.Queries(squares_on_one_thread), size=3, client=client)
    assert counts() == {3}


def squares_on_one_thread(rows):
    assert counts() == {1}
    return rows**2


@pytest.mark.parametrize("ending", [ZeroDivisionError, KeyboardInterrupt])
def test_a_task_that_outlives_its_call_does_not_hold_the_limit(table, ending):
    if ending is KeyboardInterrupt and os.name != "posix":
        pytest.skip("signals")
    started, let_go = threading.Event(), threading.Event()

    def loss(rows):
        if rows[0, 0] == table[0, 0]:
            started.set()
            let_go.wait(PATIENCE)
            return rows
        started.wait(PATIENCE)
        if ending is ZeroDivisionError:
            raise ZeroDivisionError
        if not sent:
            sent.append(True)
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        return rows

    sent, previous = [], signal.signal(signal.SIGINT, signal.default_int_handler)
    with ThreadPoolExecutor(2) as pool, dask.config.set(pool=pool):
        try:
            with pytest.raises(ending):
                dc.summarize(table[:300], dc.Queries(loss), size=3)
            assert counts() == {3}
            threadpool_limits(2, "blas")
        finally:
            let_go.set()
            signal.signal(signal.SIGINT, previous)
    assert counts() == {2}


def test_calls_that_overlap_restore_the_limit_when_the_last_ends(table):
    first_is_in, second_is_in, first_is_done = (threading.Event() for _ in range(3))

    def summarize(announce, wait_for):
        def loss(rows):
            announce.set()
            assert wait_for.wait(PATIENCE)
            return squares_on_one_thread(rows)

        return dc.summarize(table[:100], dc.Queries(loss), size=3)

    with ThreadPoolExecutor(2) as pool:
        first = pool.submit(summarize, first_is_in, second_is_in)
        assert first_is_in.wait(PATIENCE)
        second = pool.submit(summarize, second_is_in, first_is_done)
        first.result()
        first_is_done.set()
        second.result()
    assert counts() == {3}


def test_a_limit_that_the_caller_sets_during_a_run_comes_back_after_it():
    with threads.tuned_process():
        threadpool_limits(2, "blas")
        with threads.tuned_process():
            assert counts() == {1}
    assert counts() == {2}


def test_a_limit_for_each_thread_is_lowered_and_restored_in_each(table, monkeypatch):
    class Mkl(threading.local):
        num_threads = 4

        def set_num_threads(self, number):
            self.num_threads = number

    mkl, inside, both = Mkl(), set(), threading.Barrier(2)
    monkeypatch.setattr(threads, "_libraries", lambda per_thread: [mkl] * per_thread)

    def afterwards(_):
        both.wait(PATIENCE)
        return mkl.num_threads

    with ThreadPoolExecutor(2) as pool, dask.config.set(pool=pool):
        loss = dc.Queries(lambda rows: inside.add(mkl.num_threads) or rows**2)
        dc.summarize(table[:1000], loss, size=3)
        assert (inside, mkl.num_threads, *pool.map(afterwards, range(2))) == ({1}, 4, 4, 4)
