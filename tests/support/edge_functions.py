"""Functions and executors for an edge server under test. A server runs in a folder of its own."""

import os
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

calls = 0


def is_server():
    return Path("edge.log").exists()


def backwards(item):
    return item[::-1]


def forwards(item):
    return item


def described(item):
    """Shows what type the server was given, at every depth."""
    return [item, repr(item)]


def changeable(item):
    """Gives other results on a server in whose folder there is a file `changed`."""
    return item if Path("changed").exists() else item[::-1]


def fails_on_bad(item):
    if item == b"bad":
        raise KeyError("a bad item")
    return item[::-1]


def unsendable(item):
    return {item}


def large(item):
    return item[:1] * int(item[1:])


def napping(item):
    time.sleep(float(item))
    return item


def noting_pid(item):
    if is_server():
        Path(f"pid-{os.getpid()}").touch()
    return item[::-1]


def warming_up(item):
    """Its second call is slow, as TorchScript's is."""
    global calls
    calls += 1
    if calls == 2:
        time.sleep(2.5)
    return noting_pid(item)


def hangs_on_bad(item):
    noting_pid(item)
    if item == b"bad" and is_server():
        time.sleep(600)
    return item[::-1]


def with_child(item):
    child = subprocess.Popen([sys.executable, "-c", "import time; time.sleep(600)"])
    return [os.getpid(), child.pid]


def environment(name):
    return os.environ.get(name)


def pool():
    return ProcessPoolExecutor(1)


def dask():
    from distributed import Client

    client = Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    return client.get_executor(pure=False)


def dask_that_closes():
    """Its client closes once there is a file `close`, as one does that has lost its scheduler."""
    import threading

    from distributed import Client

    client = Client(processes=False, n_workers=1, dashboard_address=None)

    def close_when_told():
        while not Path("close").exists():
            time.sleep(0.05)
        client.close()
        Path("close").unlink()

    threading.Thread(target=close_when_told, daemon=True).start()
    return client.get_executor(pure=False)
