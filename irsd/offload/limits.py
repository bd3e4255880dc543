"""The largest items, tasks and queues that offloading takes."""

MAX_ITEM_BYTES = 16 * 2**20  # and of a result
# What encoding may add, so that an array of exactly that size still passes.
MAX_PAYLOAD_BYTES = MAX_ITEM_BYTES + 256

MAX_TASK_ITEMS = 100_000
MAX_TASK_BYTES = 2**30

MAX_DEVICES = 64

# Of items that wait for a worker, and of results that wait for their device.
MAX_QUEUED_BYTES = 256 * 2**20

MAX_CHUNK_BYTES = 2**19
MAX_HEADER_BYTES = 2**17
MAX_FRAME_BYTES = MAX_CHUNK_BYTES + MAX_HEADER_BYTES
