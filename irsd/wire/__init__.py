"""ZeroMQ messages, and the client."""
