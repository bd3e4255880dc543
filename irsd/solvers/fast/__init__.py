"""The `fast` solver: it optimizes the discrete pattern on the true objective, compiled by Numba.

Given a pattern, the detector, the offloading and the edge shares all have closed forms. So the
cost is a cheap function of the combined channel H alone, and has an exact gradient. A solve
anneals a continuous relaxation of the pattern, rounds it, and then changes one element at a time.

solver       from a Problem to the compiled call, and back
entry        the compiled call
strategy     which stages run: starts, restarts and the deadline
relaxation   the global stage
search       the local stages
single_link  the exact optimum for one device and one antenna
workspace    the arrays that the stages share
rows         H from a pattern, and the gradient back to the pattern, in single precision
objective    the cost of H
gradient     its gradient
edge         the edge shares, for the least mean or the least worst latency
allocation   the figures that are returned, in double precision
arithmetic   two operations on complex numbers
jit          the decorators that compile, and a clock

Shapes are in F subcarriers, M antennas, K devices, N elements and S states. The code uses loops
in place of array expressions, which would allocate. Small arrays are cut from one larger one for
the same reason.
"""

from irsd.solvers.fast.solver import fast

__all__ = ["fast"]
