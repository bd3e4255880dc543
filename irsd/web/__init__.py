"""The page and its HTTP API: a client of the daemon, as a radio is."""
