"""Keeps the beam on devices that move, between sounding rounds.

tracker.py    shares the surface among the tracks, and paces probes and decisions
state.py      all that the tracker knows, as one immutable value
track.py      the state machine of one target: resting, following, searching or verifying
phases.py     what a track remembers in each of those phases
follower.py   the interfaces that a way to steer implements
free.py       their implementation for a surface that takes any pattern
bank.py       the Kalman filters with which that follows one device's beam
motion.py     the filters' state vector, and how it changes with time
"""
