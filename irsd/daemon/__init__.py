"""The daemon, `irsd run`. One `Daemon` owns the config, the parts and the loop.

Each box is a thread. All state belongs to the loop, and an estimate makes its way by the numbers.

                ┌────────────────────────────────────────┐
    radio ──1──▶│ the loop                               │          ┌───────────────┐
                │   inbox     keeps the newest estimate  │          │ a thread for  │
                │   steering  2 solves for a pattern     ├────4────▶│ each panel    ├──▶ board
    clients ◀─6─┤   intent    3 says which should be on  │◀───5─────┤ (`surface/`)  │
       │        │   sounder   probes, if there is one    │  latched └───────────────┘
       └───────▶│   control   answers commands           │
     commands   └───────▲─────────────────────▲──────────┘
                        │ results             │ reads only
                ┌───────┴─────────┐   ┌───────┴────────┐   ┌───────────────────┐
                │ fits, reloads   │   │ metrics server │   │ peers: logs those │
                │ (short-lived)   │   │                │   │ that are dropped  │
                └─────────────────┘   └────────────────┘   └───────────────────┘

    1 an estimate   4 the pattern   6 the decision, for the pattern that the boards have latched

service        starts a Daemon, and turns signals into requests
daemon         `Daemon`
sockets        the three ZeroMQ sockets, with `peers`
inbox          drains the estimates socket
control        the operator's commands
steering       from a channel to a decision, with `channel_state`, `demand` and `needs`
redirect       decides again when the tasks change and the channel does not
intent         which pattern should be on, and so the mode
validity       whether the last decision still describes the surface
watchdog       whether the radio has fallen silent
reload         reads the config again
warmup         which solver can serve while `fast` compiles
refusals       the code that goes with a refusal
probing/       rounds, the tracker, sweeps and calibrations
telemetry/     status, metrics, tasks, the recording and systemd
"""
