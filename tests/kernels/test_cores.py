import threading

import pytest

from common.kernels.cores import Workers, side_by_side, worker_count


def test_without_workers_the_caller_does_it_all():
    assert side_by_side(lambda k: (k, threading.get_ident()), range(3)) == [
        (k, threading.get_ident()) for k in range(3)
    ]
    assert worker_count() == 1


def test_idle_workers_help():
    all_there = threading.Barrier(4, timeout=30)
    with Workers(4, "test") as pool:
        arrivals = pool.submit(side_by_side, lambda _: all_there.wait(), range(4)).result()
    assert sorted(arrivals) == [0, 1, 2, 3]


@pytest.mark.parametrize("count", [1, 2, 5])
def test_nested_calls_on_a_full_pool_end_in_order(count):
    def table(_):
        return side_by_side(lambda row: side_by_side(lambda column: row * column, range(7)), range(6))

    with Workers(count, "test") as pool:
        tables = list(pool.map(table, range(8), timeout=30))
    assert tables == [[[row * column for column in range(7)] for row in range(6)]] * 8


def test_an_error_reaches_the_caller_once_nothing_runs():
    began, ended, failing = [], [], threading.Event()

    def work(k):
        began.append(k)
        if k == 1:
            failing.set()
            raise KeyError(k)
        failing.wait(30)
        threading.Event().wait(0.05)
        ended.append(k)

    with Workers(2, "test") as pool:
        with pytest.raises(KeyError):
            pool.submit(side_by_side, work, range(100)).result()
        assert (sorted(began), ended) == ([0, 1], [0])
