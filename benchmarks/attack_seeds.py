"""Play the attacks against the robust sketches over many seeds. Takes about five minutes."""

import sys
from itertools import count

import numpy as np
from tqdm import tqdm

from resettable_sql._attacks import scenarios
from resettable_sql._sketch.options import Options

# name, scenarios, capacity, seeds for each scenario and noise
PLAN = [
    ("re-insertion", scenarios.REINSERTIONS, 4096, 8),
    ("sample and delete", scenarios.DELETIONS, 4096, 8),
    ("load balancer", [scenarios.BALANCER], 4096, 8),
    ("tournament", scenarios.TOURNAMENTS, 4096, 30),
    ("tournament", scenarios.TOURNAMENTS, 65536, 3),
    ("quota with rollback", [scenarios.QUOTA], 4096, 10),
]


def main() -> int:
    seeds, all_misses = count(), 0
    print("| attack | capacity | noise | games | missed | lasting | worst | bound | used |")
    print("|---" * 9 + "|")
    for name, variants, capacity, repeats in PLAN:
        for noise in ("toeplitz", "tree"):
            games = tqdm([*variants] * repeats, f"{name}, {noise}", disable=None, leave=False)
            records = [game.play(Options(capacity, noise, next(seeds))) for game in games]
            misses = sum(record.misses > 0 for record in records)
            worst = max(records, key=lambda record: record.worst_error)
            lasting = np.mean([abs(record.lasting_error) for record in records])
            print(
                f"| {name} | {capacity:,} | `{noise}` | {len(records)} | {misses} | {lasting:.1%} "
                f"| {worst.worst_error:.1%} | {worst.epsilon:.0%} "
                f"| {max(record.reach for record in records):.0%} |",
                flush=True,
            )
            all_misses += misses
    return int(all_misses > 0)


if __name__ == "__main__":
    sys.exit(main())
