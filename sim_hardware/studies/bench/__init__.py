"""`irsd-sim bench` and `soak`."""
