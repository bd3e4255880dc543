"""The system model: channel, devices, cell, codebook, and the latency of a pattern.

Shapes are in F subcarriers, M antennas, K devices, N elements, S states and P patterns. "The
paper" is Bai et al., "Latency Minimization for Intelligent Reflecting Surface Aided Mobile Edge
Computing".
"""
