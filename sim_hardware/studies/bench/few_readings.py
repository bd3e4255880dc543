"""The loss after a few power readings: irsd's round, beside the methods that labs use.

The emulated board's elements are coupled, as a real one's are.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from irsd import Channel
from irsd.model.layout import Placement
from irsd.wire.header import Json
from sim_hardware.studies.bench.sounding_peers import PEERS
from sim_hardware.studies.bench.stand import BOARD, Stand, draw_room
from sim_hardware.studies.parallel import Workers

READINGS = (64, 128)  # that each method gets on the 16 × 16 board
LARGE_PANELS = ((32, 32), (40, 64))  # rows and columns
LARGE_PANEL_READINGS = (64, 128, 256)


def few_readings(
    count: int, seed: int, file_links: Sequence[Channel], with_large_panels: bool, pool: Workers
) -> Iterator[Json]:
    """Yield each method's mean loss in dB: in drawn rooms, and on the links of a file if any."""
    yield from _rows("room", _rooms(count, seed, BOARD), BOARD, READINGS, pool)
    if file_links:
        yield from _rows("file", file_links[-count:], BOARD, READINGS, pool)
    if with_large_panels:
        for rows, cols in LARGE_PANELS:
            panel = BOARD._replace(rows=rows, cols=cols)
            links = _rooms(max(count // 5, 1), seed, panel)
            yield from _rows("room", links, panel, LARGE_PANEL_READINGS, pool)


def _rooms(count: int, seed: int, panel: Placement) -> list[Channel]:
    return [draw_room((seed, 6, draw), panel).at(0) for draw in range(count)]


def _rows(
    case: str, links: Sequence[Channel], panel: Placement, budgets: Sequence[int], pool: Workers
) -> Iterator[Json]:
    for readings in budgets:
        jobs = [(link, panel, readings, draw) for draw, link in enumerate(links)]
        results = np.array(pool.map(f"{case}, {readings} readings", _try_each_method, jobs))
        irsd_db, fit_s, *peers_db = results.mean(axis=0)
        yield {
            "case": case,
            "elements": panel.rows * panel.cols,
            "readings": readings,
            "draws": len(links),
            "irsd": irsd_db,
            "irsd_worst": results[:, 0].max(),
            "fits_s": fit_s,
            **dict(zip(PEERS, peers_db, strict=True)),
        }


def _try_each_method(link: Channel, panel: Placement, readings: int, seed: int) -> list[float]:
    """Return irsd's loss in dB, the seconds that its fits took, and then each peer's loss."""
    stand = Stand(lambda _: link, seed, panel)
    states = stand.sound(readings)
    assert stand.round is not None
    shape = (panel.rows, panel.cols)
    peer_states = [peer(stand.read, shape, readings) for peer in PEERS.values()]
    return [stand.loss_db(states), stand.round.fit_s, *map(stand.loss_db, peer_states)]
