"""Benches that are worse than the one that irsd was first tuned on: named, or drawn."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from irsd.errors import BadInput
from irsd.model.layout import WireLayout
from irsd.model.values import Complexes, quoted
from sim_hardware.world.meter import Flaws
from sim_hardware.world.room import Furnishing


@dataclass(frozen=True)
class Bench:
    """The flaws of an emulated testbed: of its meter, its room and its boards.

    A state at 180° in the config is truly at `turn_deg`, and `loss_db` weaker. `wiring` is every
    panel's true one, whatever the config says.
    """

    meter: Flaws = Flaws()
    room: Furnishing = Furnishing()
    turn_deg: float = 180.0
    loss_db: float = 0.0
    wiring: WireLayout | None = None

    def reflected(self, ideal: Complexes) -> Complexes:
        """Return the true reflection coefficients, for those that the config states.

        Phases scale by turn_deg / 180. The loss in dB grows in line with the distance from 0°.
        """
        if self.turn_deg == 180 and self.loss_db == 0:
            return ideal
        half_turns = (np.angle(ideal) / np.pi + 1e-9) % 2
        sizes = np.abs(ideal) * 10 ** (-self.loss_db * np.minimum(half_turns, 2 - half_turns) / 20)
        return np.asarray(sizes * np.exp(1j * np.radians(self.turn_deg) * half_turns))


BARE_ROOM = Furnishing(reflectivity=0.6, bounces=3)
BENCHES = {
    "ideal": Bench(),
    "late": Bench(Flaws(late_readings=1)),
    "behind": Bench(Flaws(late_s=0.03)),
    "averaging": Bench(Flaws(keeps=0.75)),
    "noisy": Bench(Flaws(noise_db=2)),
    "floor": Bench(Flaws(floor_db=10)),
    "slow": Bench(Flaws(reading_s=0.1)),
    "bare-room": Bench(room=BARE_ROOM),
    "direct-10": Bench(Flaws(noise_db=1), Furnishing(direct=10)),
    "direct-30": Bench(room=Furnishing(direct=30)),
    "leaving": Bench(Flaws(floor_db=-15), Furnishing(away_s=8)),
    "office": Bench(
        Flaws(noise_db=1, keeps=0.5, averages_noise=True, wander_db=0.5),
        replace(BARE_ROOM, reflectivity=0.45, direct=3, passers_by=0.5),
        turn_deg=150,
        loss_db=2,
    ),
    "column-major": Bench(wiring=WireLayout(order="column-major")),
    "serpentine": Bench(wiring=WireLayout(serpentine=True)),
    "tiles": Bench(wiring=WireLayout(tiles=(2, 2))),
}


def find_bench(name: str, seed: int) -> Bench:
    """Return the bench of that name, or for "drawn" a random one, or raise BadInput."""
    if name == "drawn":
        return draw_bench((seed,))
    if name not in BENCHES:
        raise BadInput(f"there is no bench {quoted(name)}: choose from {', '.join(BENCHES)}, drawn")
    return BENCHES[name]


def draw_bench(seed: Sequence[int]) -> Bench:
    """Draw a bench. Each flaw has a probability of its own, so most benches have several."""
    generator = np.random.default_rng([*seed, 2])

    def sometimes(probability: float, low: float, high: float) -> float:
        """Return a uniform draw with that probability, and else 0. It always draws both."""
        is_present = generator.random() < probability
        value = float(generator.uniform(low, high))
        return value if is_present else 0.0

    def log_uniform(low: float, high: float) -> float:
        return float(np.exp(generator.uniform(np.log(low), np.log(high))))

    lag = generator.choice(["none", "readings", "seconds", "period"], p=[0.4, 0.25, 0.25, 0.1])
    meter = Flaws(
        noise_db=sometimes(0.6, 0.1, 2) or 0.3,
        step_db=float(generator.choice([1, 1, 0.5, 0.01])),
        floor_db=sometimes(0.3, -10, 10) or None,
        ceiling_db=sometimes(0.1, 15, 25) or None,
        late_readings=int(generator.choice([1, 1, 2, 3])),
        late_s=log_uniform(0.005, 0.5),
        period_s=generator.uniform(0.02, 0.3),
        keeps=sometimes(0.35, 0.25, 0.85),
        averages_watts=generator.random() < 0.25,
        averages_noise=generator.random() < 0.5,
        wander_db=sometimes(0.3, 0.2, 1),
    )
    # All three lags are drawn, so that later draws do not depend on which one is kept.
    meter = replace(
        meter,
        late_readings=meter.late_readings if lag == "readings" else 0,
        late_s=meter.late_s if lag == "seconds" else 0.0,
        period_s=meter.period_s if lag == "period" else 0.0,
    )
    is_bare = generator.random() < 0.4
    room = Furnishing(
        reflectivity=generator.uniform(0.2, 0.6),
        bounces=3 if is_bare else 1,
        direct=log_uniform(0.3, 10),
        passers_by=sometimes(0.3, 0.2, 0.7),
    )
    return Bench(meter, room, turn_deg=180 - sometimes(0.5, 0, 50), loss_db=sometimes(0.5, 0, 3))
