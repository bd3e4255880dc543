"""Boards as a host meets them: firmware behind a paced line."""
