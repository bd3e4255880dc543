"""The solvers: each takes a Problem and returns a Solution, with the surface's pattern.

solve        `irsd.solve`, which checks its input and runs one of them
problem      Problem and Solution
reduction    takes idle devices, and fixed or tied elements, out of a Problem
fast/        the default solver, compiled; `cache` keeps its compiled code
bcd/         the paper's block coordinate descent
plain        greedy and exhaustive search
stored       the best of a given list of patterns
baselines    random phases, and no surface
subcarriers  how few subcarriers a wideband search can do with
"""
