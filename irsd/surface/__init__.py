"""The boards as one surface, each kept at its pattern by a thread of its own.

    the daemon's loop                               a thread for each panel
    ┌─────────┐  words   ┌───────┐   wakes, if need be    ┌──────────────────────────────┐
    │ Surface ├─────────▶│ Panel ├───────────────────────▶│ retries, checks, reconnects  │
    └─────────┘          └───┬───┘                        └───────────────┬──────────────┘
                             │ the first attempt                          │
                             └────────────▶ SharedLine ◀──────────────────┘
                                                │ one at a time
                                                ▼
                                      Link ─▶ driver ─▶ board

One pattern's way:

1. `Surface.aim` has `SurfaceWiring` turn the states [N] into each board's words, in wire order.
2. `Panel.want` sends them at once, from the loop's thread, if the board is idle and its line is
   free. Otherwise it wakes the panel's thread, which pushes them.
3. The loop works on, while the bytes travel.
4. `Surface.settle` collects the acknowledgements. A first attempt that has failed goes to the
   panel's thread, where `Link` tries again and reads the pattern back.
5. Once each board holds its words, or is down, `settle` returns a `Snapshot` of what is on.

There are two kinds of lock, and neither is held from one call to the next. A `SharedLine` has one
for its port, and a `Panel` has one for what is wanted and what is acknowledged.

`trial.py` stands apart: it tries one board with no daemon and no threads.
"""
