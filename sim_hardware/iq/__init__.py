"""Puts the emulated room between a real base station and its phones, sample by sample.

air.py     what the room does to the samples
ends.py    the sockets of srsRAN's ZeroMQ radio
relay.py   moves the samples, keeps all ends in step, and paces them
"""
