"""The benchmark and the soak: `irsd-sim bench` and `irsd-sim soak`.

`parts.py` lists the benchmark's parts, and `runs.py` says which tables each one measures. The other
modules do the measuring. Each yields a table's rows as dicts, whose keys are the columns.

Two words recur. A *peer* is another method that irsd is compared with. A pattern's *loss* is how
many dB the received power is under that of the best pattern.
"""
