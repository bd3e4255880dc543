"""`irsd-sim paper`: the figures of Bai et al."""
