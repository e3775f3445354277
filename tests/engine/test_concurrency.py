import os
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse

import fjlt


@pytest.mark.parametrize("method", ["block", "rotation", "sparse", "gaussian", "srft"])
def test_many_threads_share_a_map_from_its_first_use(rng, method):
    callers = 8
    X = rng.standard_normal((callers, 150, 2048), np.float32)
    shared, start = fjlt.plan(2048, 64, method), threading.Barrier(callers, timeout=60)

    def work(T, x):
        y = T.apply(x, threads=2)
        return y, T.adjoint(y, threads=2), T.apply(scipy.sparse.csr_array(x[:2])), fjlt.fwht(x, threads=2)

    def caller(x):
        start.wait()
        return work(shared, x)

    with ThreadPoolExecutor(callers) as pool:
        results = list(pool.map(caller, X, timeout=120))
    alone = fjlt.plan(2048, 64, method)
    for x, result in zip(X, results, strict=True):
        for got, wanted in zip(result, work(alone, x), strict=True):
            assert np.abs(got - wanted).max() <= (1e-3 if method == "gaussian" else 0)


@pytest.mark.process
def test_a_child_forked_during_a_call_computes_the_same(python):
    statuses = python("""
        import os, signal, threading, numpy as np, fjlt

        X = np.random.default_rng(0).standard_normal((256, 4096), np.float32)
        T, done = fjlt.plan(4096, 64), threading.Event()
        Y, H = T.apply(X, threads=2), fjlt.fwht(X, threads=2)

        def keep_busy():
            while not done.is_set():
                T.apply(X, threads=2)

        threading.Thread(target=keep_busy).start()
        for _ in range(8):
            if (child := os.fork()) == 0:
                signal.alarm(30)
                maps = (T, fjlt.plan(4096, 64))
                same = all((S.apply(X, threads=2) == Y).all() for S in maps) and (fjlt.fwht(X) == H).all()
                os._exit(0 if same else 1)
            print(os.waitpid(child, 0)[1])
        done.set()
    """)
    assert statuses.split() == ["0"] * 8


@pytest.mark.process
def test_python_may_exit_while_a_daemon_thread_is_in_a_call(python):
    output = python("""
        import threading, time, numpy as np, fjlt

        class SlowToGo:
            def __del__(self, sleep=time.sleep):
                sleep(0.3)

        T, X = fjlt.plan(1 << 20, 16), np.broadcast_to(np.float32(1), (1 << 18, 1 << 20))
        short = np.ones((64, 1 << 14), np.float32)

        def repeat():
            while True:
                fjlt.fwht(short, threads=1)

        T.apply(X[:1])
        threading.Thread(target=T.apply, args=(X,), kwargs={"threads": 2}, daemon=True).start()
        threading.Thread(target=repeat, daemon=True).start()
        time.sleep(0.1)
        time.keeps_the_exit_open = SlowToGo()
        print("leaving")
    """)
    assert output == "leaving\n"


# Left alone, each of these would take many minutes. Their arrays are views that hold almost no memory.
ENDLESS_CALLS = {
    "many rows": "fjlt.plan(1 << 20, 16).apply(ones(1 << 20, 1 << 20), threads=threads)",
    "one long row": "fjlt.plan(1 << 40, 16, 'sparse').apply(ones(1 << 40), threads=threads)",
    "a few long rows": "fjlt.plan(1 << 40, 16, 'sparse').apply(ones(3, 1 << 40), threads=threads)",
    "columns": "fjlt.plan(1 << 20, 16).apply(ones(1 << 20, 1 << 20), axis=0, threads=threads)",
    "adjoint": "fjlt.plan(1 << 19, 16).adjoint(ones(1 << 21, 16), -1, sink(1 << 21, 1 << 19), threads)",
    "fwht": "fjlt.fwht(ones(1 << 21, 1 << 19), out=sink(1 << 21, 1 << 19), threads=threads)",
    "dense": "fjlt.plan(1 << 16, 16, 'gaussian').apply(ones(1 << 24, 1 << 16), threads=threads)",
}


@pytest.mark.process
def test_ctrl_c_stops_a_long_call_within_a_second(python):
    # Counted in processor time, which a busy machine does not stretch.
    output = python(
        """
        import faulthandler, signal, sys, threading, time, numpy as np, fjlt, scipy.special
        from numpy.lib.stride_tricks import as_strided

        def ones(*shape):
            return np.broadcast_to(np.float32(1), shape)

        def sink(*shape):
            return as_strided(np.empty(sum(shape), np.float32), shape, (4, 4))

        def press():
            global pressed
            pressed = time.process_time()
            signal.raise_signal(signal.SIGINT)

        # What is imported on first use comes first, so that each press meets the call itself.
        fjlt.fwht(fjlt.project(np.ones(64), 4, method='gaussian'))
        signal.signal(signal.SIGINT, signal.default_int_handler)
        for call in sys.argv[1:]:
            for threads in (1, 2):
                print(call, threads, file=sys.stderr)
                faulthandler.dump_traceback_later(20, exit=True)
                try:
                    threading.Timer(0.1, press).start()
                    eval(f"lambda: {call}")()  # an interrupt that leaves eval itself sets the exit status
                except KeyboardInterrupt:
                    print((time.process_time() - pressed) / threads)
        assert fjlt.fwht(np.ones(4)).tolist() == [2, 0, 0, 0]
        """,
        *ENDLESS_CALLS.values(),
    )
    delays = list(map(float, output.split()))
    assert len(delays) == 2 * len(ENDLESS_CALLS)
    assert max(delays) < 1


@pytest.mark.process
@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="no CPU affinity on this system")
def test_affinity_and_omp_num_threads_limit_the_threads_that_start(python):
    output = python(
        """
        import os, time, numpy as np, fjlt

        T, X = fjlt.plan(1 << 16, 16, "block"), np.broadcast_to(np.float32(1), (1000, 1 << 16))

        def others_worked(**keywords):
            before = time.process_time() - time.thread_time()
            start = time.process_time()
            T.apply(X, **keywords)
            return time.process_time() - time.thread_time() - before > 0.05 * (time.process_time() - start)

        print(others_worked(), others_worked(threads=4))
        del os.environ["OMP_NUM_THREADS"]
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
        print(others_worked(), fjlt.info()["threads"])
    """,
        OMP_NUM_THREADS="1",
    )
    assert output.split() == ["False", "True", "False", "1"]


@pytest.mark.parametrize(
    ("setting", "expected"),
    [("1", 1), ("3,2", 3), (" 2 ", 2), ("64", 6), ("", 6), ("0", 6), ("-1", 6), ("many", 6), ("²", 6)],
)
def test_omp_num_threads_caps_the_cores(monkeypatch, setting, expected):
    monkeypatch.setattr(os, "sched_getaffinity", lambda process: set(range(6)), raising=False)
    monkeypatch.setenv("OMP_NUM_THREADS", setting)
    assert fjlt.info()["threads"] == expected
