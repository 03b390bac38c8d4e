"""Far moves that a player who is stuck at a local optimum may prefer.

Uniform samples rarely land on a face of the box, but that is where a firm goes when it closes a
plant or leaves the market. Every player makes its own move in each leap.
"""

from collections.abc import Iterator

import numpy as np

from vimodel.arrays import Floats, Ints, largest, span
from vimodel.compile.instance import Instance

# Up to this many of a player's variables, and of the positions within them, are also moved alone.
MOST_ALONE, FEW = 12, 4
RANDOM_LEAPS = 96
# A large model gets fewer leaps, so that they cost about this many evaluations of a slot.
BUDGET = 30_000_000


def leaps(instance: Instance, x: Floats, sizes: Floats) -> Iterator[Floats]:
    """Points of the box, the same for each call. ``sizes`` are typical moves."""
    count = max(2, BUDGET // (2 * instance.formulation.tape.size))
    for _, point in zip(range(count), _all_leaps(instance, x, sizes), strict=False):
        yield point


def _all_leaps(instance: Instance, x: Floats, sizes: Floats) -> Iterator[Floats]:
    low, high = instance.implied_box
    here, least = np.clip(x, low, high), np.clip(0.0, low, high)
    reach = np.maximum(sizes, np.abs(here))
    most = np.where(high < np.inf, high, here + 3 * reach)
    yield least
    yield most
    yield np.where(low > -np.inf, low, here - 3 * reach)
    for rank in _ranks(instance):
        for k in range(min(int(rank.max()) + 1, MOST_ALONE) if rank.any() else 0):
            yield np.where(rank == k, least, here)
            yield np.where(rank == k, most, here)
            yield np.where(rank == k, most, least)
            # Giving one thing up usually calls for less of the rest.
            for share in np.linspace(0, 1, 11 if rank.max() < FEW else 4)[1:-1]:
                yield np.where(rank == k, least, least + share * (here - least))
    # At a corner with no finite slope the sizes mean little, so plain numbers are tried too.
    plain = np.minimum(reach, max(largest(here), 1.0))
    for size in np.geomspace(1e-4, 1e6, 21):
        yield np.clip(size * plain, low, high)
    random = np.random.default_rng(0)
    for k in range(RANDOM_LEAPS):
        share, power = random.random((2, len(x)))
        # Inputs that only pay together need to grow together, so half the leaps share one size.
        size = 10.0 ** (5 * (power if k % 2 else power[0]) - 2.5)
        size = size * (reach if k % 4 < 2 else plain)
        lower, upper = np.maximum(low, least - size), np.minimum(high, least + size)
        within = lower + share * (upper - lower)
        yield within if k % 3 else np.choose(random.integers(3, size=len(x)), [within, least, here])


def _ranks(instance: Instance) -> tuple[Ints, Ints]:
    """For each entry of x: which of its owner's variables it is in, and its position there."""
    layout = instance.layout
    variable, position = np.zeros((2, layout.size), dtype=np.int32)
    declared: dict[object, int] = {}
    for record, where in layout.where.items():
        variable[where] = declared[record.owner] = declared.get(record.owner, -1) + 1
        size = where.stop - where.start
        position[where] = span(0, size) % (size // (record.owner.count if record.owner else 1))
    return variable, position
