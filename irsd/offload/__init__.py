"""Real offloading: a device's `Offloader`, and the server of `irsd edge`.

protocol  the messages between the two, and their limits
speeds    what a device learns from its tasks, and predicts from that (no I/O)
split     which item goes where, as a task runs (no I/O)
device    `Offloader`: the user's function on one thread, and the link on another
schedule  who may send (no I/O)
peers     what the server keeps of each device (no I/O)
workers   the processes, or the executor, that run the server's function
liaison   the server's thread that talks to the daemon
server    its loop
workload  the built-in function
"""
