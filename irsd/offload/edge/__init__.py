"""The server of `irsd edge`. `irsd/offload/__init__.py` has a picture of its threads.

server       the loop, which takes the devices' messages and answers them
listener     the socket that devices connect to, and who is turned away
pool         the worker processes, and which of them hang
worker       what runs inside one of those
patience     how long an item may take before its worker is taken to hang
pipe         the messages between the two
sources      keeps a restarted worker on the source that the first ones loaded
policy       loads a user's own policy
daemon_link  the thread that talks to the daemon

The rest does no I/O, and is given the time:

peer         what the server keeps of one device: its items, its results and its clock
request      what a device has to send
schedule     who may send, and so whom the surface serves
turns        the order of turns
auto         whether turns pay
rates        each device's rate, alone and under a common pattern
demand       what the daemon is told of those who are served
"""
