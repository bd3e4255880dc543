"""Studies on the emulator: the benchmark, the soak, the paper's figures and a chamber's check."""
