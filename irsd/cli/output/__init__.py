"""What the commands show: plain text, the live view, and figures."""
