"""Channel, devices, cell, codebook, and the latency of a pattern."""
