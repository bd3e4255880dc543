"""A GNU Radio flowgraph that streams estimates to a daemon that runs gnuradio.toml.

Run it with the Python that has GNU Radio. It needs nothing of irsd.
"""

import argparse
import contextlib

import numpy as np
import pmt
from gnuradio import blocks, gr, zeromq

M, K, N = 2, 1, 256  # as in [raw] of the config
ESTIMATES_PER_S = 20

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("address", nargs="?", default="tcp://127.0.0.1:5570")
parser.add_argument("--key", default="", help="the config's estimates_topic")
parser.add_argument("--tags", action=argparse.BooleanOptionalAction, default=True)
options = parser.parse_args()

# This source stands in for your channel estimator. One item is h_d and then the cascade.
h_d = np.full(M * K, 1e-6)
cascade = 5e-8 * np.exp(0.1j * np.arange(M * K * N) ** 2)
estimate = np.concatenate([h_d, cascade])
start = gr.tag_utils.python_to_tag((0, pmt.intern("start"), pmt.from_double(0.0)))
source = blocks.vector_source_c(estimate, True, len(estimate), [start])
throttle = blocks.throttle(gr.sizeof_gr_complex * len(estimate), ESTIMATES_PER_S)
# With whole estimates as items, a daemon that joins late still starts at the start of one.
sink = zeromq.pub_sink(
    gr.sizeof_gr_complex, len(estimate), options.address, 100, options.tags, -1, options.key
)

flowgraph = gr.top_block()
flowgraph.connect(source, throttle, sink)
with contextlib.suppress(KeyboardInterrupt):
    flowgraph.run(max_noutput_items=1)  # or estimates leave in bursts
