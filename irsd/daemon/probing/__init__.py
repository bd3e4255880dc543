"""Runs the maths of `irsd.sounding` on the daemon's surface and radio.

sounder      gives the surface to one activity at a time, and hands it the radio's readings
rounds       the activity that finds the devices
tracking     the activity that follows them
sweeping     a client's sweep or experiment, with its `requests`
calibrating  a client's calibration
runner       puts each probe on, and gets its reading
schedule     when the next round is due, and what is known of the meter
roll         which devices the radio hears
sounded      the channel that a round or the tracker leaves
"""
