"""The daemon: its config, its loop, and the surface that it steers."""
