"""`irsd`, which stops when its standard input ends. So it cannot outlive whoever started it."""

from irsd.cli import main
from irsd.system import stop_when_input_ends

if __name__ == "__main__":
    stop_when_input_ends()
    main()
