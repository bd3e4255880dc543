"""Metrics, status, logs, the recorder and systemd."""
