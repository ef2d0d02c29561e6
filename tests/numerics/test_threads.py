import threading

import pytest

from jaxpomdp.numerics import threads


@pytest.mark.parametrize("workers", [1, 3])
def test_nested_jobs_share_one_pool_and_cannot_deadlock(workers):
    seen = set()

    def tree(depth):
        seen.add(threading.get_ident())
        return sum(threads.in_threads(tree, [depth - 1] * 4, workers=8)) if depth else 1

    assert list(threads.in_threads(tree, [3] * 5, workers)) == [64] * 5
    assert len(seen) <= workers


def test_a_nested_failure_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        list(threads.in_threads(lambda n: list(threads.in_threads(lambda m: 1 / m, range(n, 4))), [1, 0, 2]))


def test_merged_streams_do_not_wait_for_a_slow_one():
    released = threading.Event()

    def slow():
        released.wait(60)
        yield "slow"

    items = threads.merged([slow(), iter(range(3))])
    assert [next(items) for _ in range(3)] == [0, 1, 2]
    released.set()
    assert list(items) == ["slow"]
