"""The messages between the daemon and its clients, and the ZeroMQ sockets that carry them.

What a radio sends:   header.py, arrays.py, devices.py; encoding.py writes it, inbound.py reads it
GNU Radio's streams:  raw.py, tags.py
What the daemon says: messages.py has the types, outbound.py the topics
A client's sockets:   connection.py, slot.py
A server's sockets:   listening.py, handshakes.py, wakeup.py
Both:                 addresses.py, keys.py
"""
