"""A sounding round: probe the surface, fit the channel, and compare the new pattern with the old.

round.py        the steps of a round, and its budget of readings
adaptive.py     chooses each probe from the readings so far, for the sparse fit
warm_start.py   a short round that only adjusts the last round's fit
nulling.py      deepens a null by trial and measurement
attachment.py   waits for a phone that has dropped, under the best pattern for it
comparison.py   measures the new pattern against the old
verdict.py      tests whether a doubtful pattern is a beam, and explains a failure
outcome.py      what a round returns
"""
