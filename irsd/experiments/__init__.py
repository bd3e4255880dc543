"""Measuring for a paper: sweeps, comparisons, calibrations, fits of a log, and their statistics.

Nothing here prints. Where the user is to be told something, the caller passes in a function.
"""
