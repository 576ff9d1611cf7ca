"""Running jobs on an executor, so that one that kills its worker costs no other."""

import itertools
from collections import deque
from collections.abc import Callable, Generator, Hashable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future, ProcessPoolExecutor
from queue import SimpleQueue

Named = tuple[Hashable, object]
# Jobs handed to someone else's executor at once: enough for a large cluster.
MOST_PENDING = 1024


def _run_until_broken(
    executor: Executor,
    function: Callable[..., object],
    jobs: Iterator[Named],
    width: int,
    lost: deque[Named],
) -> Iterator[Named]:
    """Yield outcomes. If the executor breaks, stop, and put the jobs that it held in `lost`."""
    pending: dict[Future[object], Named] = {}
    finished: SimpleQueue[Future[object]] = SimpleQueue()
    try:
        while True:
            if (
                finished.empty()
                and not lost
                and len(pending) < width
                and (item := next(jobs, None))
            ):
                try:
                    future = executor.submit(function, item[1])
                except BrokenExecutor:
                    lost.append(item)
                else:
                    pending[future] = item
                    future.add_done_callback(finished.put)
                continue
            if not pending:
                return
            future = finished.get()
            item = pending.pop(future)
            try:
                outcome = future.result()
            except BrokenExecutor:
                lost.append(item)
                continue
            except (Exception, CancelledError) as error:
                outcome = error
            yield item[0], outcome
    except KeyboardInterrupt:
        for future, (name, _) in list(pending.items()):
            if future.done() and not future.cancelled() and future.exception() is None:
                yield name, future.result()
        raise
    finally:
        for future in pending:
            future.cancel()


def _run_locally(
    function: Callable[..., object],
    jobs: Iterator[Named],
    workers: int,
    width: int,
    lost: deque[Named],
) -> Iterator[Named]:
    executor = ProcessPoolExecutor(workers)
    try:
        yield from _run_until_broken(executor, function, jobs, width, lost)
    finally:
        executor.shutdown(cancel_futures=True)


def run_all(
    function: Callable[..., object], jobs: Iterable[Named], executor: Executor | None, workers: int
) -> Generator[Named, None, None]:
    """Yield each job's name with its result or its exception, as they finish.

    A worker that dies takes a whole process pool with it, and does not say which job it held.
    So each of the pool's jobs is run again on its own, and the rest go to a new pool. If the
    caller's executor breaks, local processes take over.
    """
    queue = iter(jobs)
    lost = deque[Named]()
    if executor is not None:
        yield from _run_until_broken(executor, function, queue, MOST_PENDING, lost)
        if not lost:
            return
        queue = itertools.chain(list(lost), queue)
        lost = deque()
    while True:
        yield from _run_locally(function, queue, workers, 2 * workers, lost)
        if not lost:
            return
        while lost:
            suspects = iter(list(lost))
            guilty = deque[Named]()
            yield from _run_locally(function, suspects, 1, 1, guilty)
            for name, _ in guilty:
                yield name, RuntimeError("Its worker process died, and again when it ran alone.")
            lost = deque(suspects)
