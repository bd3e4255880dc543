"""Functions and executors for an edge server under test."""

import os
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path


def backwards(item):
    return item[::-1]


def slowly(item):
    time.sleep(0.01)
    return item[::-1]


def forwards(item):
    return item


def as_text(item):
    return item.hex()


def noting_pid(item):
    Path(f"pid-{os.getpid()}").touch()
    return item[::-1]


def pool():
    return ProcessPoolExecutor(1)


def dask():
    from distributed import Client

    client = Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    return client.get_executor(pure=False)


def napping(item):
    time.sleep(float(item))
    return item
