"""Offloading: a device's `Offloader` in `device/`, and the server of `irsd edge` in `edge/`.

Each box is a thread. An item makes its way by the numbers.

    the device                                 the access point
    ┌────────────────┐
    │ reader         │ takes a camera's frames (`stream` only)
    └───────┬────────┘
            1
    ┌───────▼────────┐   2 Request, Chunk   ┌─────────────┐    3     ┌──────────────────┐
    │ link thread    ├─────────────────────▶│ server loop ├─────────▶│ worker processes │
    │ plans, sends   │◀─────────────────────┤             │◀─────────┤                  │
    └──┬─────────▲─┬─┘   Grant, Ack,        └──────┬──────┘    4     └──────────────────┘
       │         │ 6     5 ResultChunk             │ demands, task reports
    ┌──▼─────────┴┐│                        ┌──────▼──────┐
    │ the user's  ││                        │ daemon link ├────────▶ irsd run
    │ function    ││                        └─────────────┘
    └─────────────┘▼ the caller

The link thread gives each item to the side that will answer sooner. The user's function runs on
the caller's thread in `map`, and on a thread of its own in `stream`.

Both sides share these:

messages   what they say to each other
values     how items and results become bytes
functions  loading a user's function, and telling whether two are the very same
workload   the built-in function
"""
