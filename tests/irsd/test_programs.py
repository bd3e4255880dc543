import sys

from tests.support.machine import run

INTERRUPTED_AT_THE_START = """
import signal, sys
from irsd import programs, system
start, started = system.start_program, []
def start_and_be_interrupted(*arguments):
    started.append(start(*arguments))
    signal.raise_signal(signal.SIGINT)
    return started[0]
signal.signal(signal.SIGINT, signal.default_int_handler)
system.start_program = start_and_be_interrupted
try:
    programs.run_program([sys.executable, "-c", "import time; time.sleep(30)"], 20)
except KeyboardInterrupt:
    print("ended" if started[0].poll() is not None else "left running")
started[0].kill()
"""


def test_ctrl_c_just_as_a_program_starts_ends_it_too():
    assert run(sys.executable, "-c", INTERRUPTED_AT_THE_START).stdout == "ended\n"
