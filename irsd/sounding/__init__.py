"""Channel sounding: which pattern to probe next, and what the readings mean. No I/O.

Start at probing.py, which is the interface to the daemon, and then at methods.py. In shapes,

    N  elements    G  groups of elements that share a state    T  readings
    K  devices     M  antennas                                 F  subcarriers

docs/methods.md derives all of it, in the same names. A constant that is called "tuned" was
chosen on emulated rooms, as docs/development.md describes.
"""
