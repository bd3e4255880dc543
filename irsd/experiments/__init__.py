"""Measuring for a paper: comparisons, campaigns, fits of a log, and their statistics."""
