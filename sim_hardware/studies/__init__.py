"""The benchmark, the paper's figures and the soak."""
