"""A device's side of offloading. `irsd/offload/__init__.py` has a picture of its threads.

offloader   `Offloader`, which is what users call
mapping     runs one call of `map`
streaming   runs one call of `stream`, with its reader thread
engine      the link thread, and the one lock that all threads share
connection  the socket to the server, and why it fails

The rest does no I/O, and is given the time:

planner     joins a job to the link, and takes the server's messages
job         what `map` and `stream` have in common
batch       the job of `map`: which item goes where, so that the last one ends soonest
stream      the job of `stream`: which frame goes where, so that each one ends soonest
checks      whether the server's results may be used
sender      requests, grants, and the items that are on their way
speeds      what the device has learnt of both sides and of the link
reports     the tasks that the server has yet to hear of
items       encodes the user's items, within the limits
result      `Result`, and the energy of a task
"""
