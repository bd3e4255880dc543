"""The block coordinate descent of Bai et al., to be read with the paper open.

Algorithm 1 (offloading, edge shares)   irsd.model.latency: it has a closed form
Algorithm 2 (sum of ratios)             communications.minimize_upload_time
Algorithm 3 (WMMSE)                     communications.maximize_weighted_rate
  its phase step (MM)                   majorization.minimize_weighted_mse
Algorithm 4 (the outer loop)            outer.many_devices
Algorithm 5 (one device)                outer.single_device
"""

from irsd.solvers.bcd.outer import bcd

__all__ = ["bcd"]
