"""`irsd`, which stops when its standard input ends. So it cannot outlive whoever started it."""

import os
import signal
import threading

from irsd.cli import main


def _stop_at_end(descriptor: int) -> None:
    while os.read(descriptor, 4096):
        pass
    signal.raise_signal(signal.SIGTERM)


if __name__ == "__main__":
    # On Windows, a thread that waits on descriptor 0 itself would block the loading of libraries.
    tether = os.dup(0)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    threading.Thread(target=_stop_at_end, args=(tether,), daemon=True).start()
    main()
