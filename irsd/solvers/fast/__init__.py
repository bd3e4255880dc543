"""The `fast` solver: the discrete pattern, optimized on the true objective, compiled.

objective    the cost of H, with the closed-form blocks inside, and its gradient
edge         the edge shares, for the least mean or the least worst latency
rows         H from a pattern, and the gradient back, in single precision
relaxation   the global stage
search       the local stages
single_link  the exact optimum for one device and one antenna
strategy     starts, restarts and the deadline
allocation   the published figures, in double precision
"""

from irsd.solvers.fast.solver import fast

__all__ = ["fast"]
