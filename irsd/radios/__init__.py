"""`irsd radio`: reads lab instruments, and answers the daemon's probes with their readings.

A probe says that a pattern is on the surface, and asks what each device receives under it.

    daemon --probe--> serve.py --> rack.py --> one `Instrument` for each device
    daemon <-reading--'

The instruments are `scpi.py` (analysers and VNAs), `iq.py` (GNU Radio), `command.py` (a program),
`wifi.py` (CSI), and `stream.py` (base stations, modems, and whatever else reports in text or JSON).
"""
