"""8,192 members of SEIRDV on one thread and on two"""

import functools

from benchmarks import peers, seirdv
from benchmarks.ensemble import MEMBERS
from benchmarks.measure import cores, print_table, seconds


def _row(name: str, switch: float) -> list[str]:
    p = peers.members(MEMBERS)
    jobs = {str(count): functools.partial(peers.ours(1e-6, 1e-9, switch, count), p) for count in (1, 2)}
    one, two = seconds(jobs, 25, 0.2).values()
    return [name, f"{1e6 * one / MEMBERS:.2f}", f"{1e6 * two / MEMBERS:.2f}", f"{one / two:.2f}×"]


def main() -> None:
    with cores(2):
        rows = [_row("without the switch", 0.0), _row("with it", seirdv.SWITCH)]
    print_table(["Model", "One thread, µs a member", "Two", "Gain"], rows)
