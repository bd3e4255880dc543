"""`irsd web`: the page and its HTTP API. It is a client of the daemon, as a radio is.

request --> guard.py --> app.py's route --> a Client of its own --> daemon
pages <--server-sent events-- app.py <-- feed.py's one thread <-- daemon
"""
