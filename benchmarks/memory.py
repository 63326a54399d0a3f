"""a million members of jakarta_seirdv, with summaries only, in a new process"""

from benchmarks.measure import print_table, python

_PROGRAM = """
import time
import numpy as np
import compartc
model = compartc.load("jakarta_seirdv")
generator, names = np.random.default_rng(0), "beta gamma delta alpha mu eta v".split()
values = {name: model.parameters[name] * generator.uniform(0.7, 1.5, 1_000_000) for name in names}
options = dict(summaries=["peak(I)", "peak_time(I)", "final(D)"], rtol=1e-6, atol=1e-9, threads=1)
model.ensemble({name: value[:200] for name, value in values.items()}, **options)
began = time.perf_counter()
runs = model.ensemble(values, **options)
took = time.perf_counter() - began
most = next(line for line in open("/proc/self/status") if line.startswith("VmHWM")).split()[1]
print(f"{took:.1f} {int(most) * 1024 / 1e6:.0f} {np.count_nonzero(runs.status != 'ok')}")
"""


def main() -> None:
    titles = ["Seconds on one core", "Most memory in MB, compiling included", "Members not solved"]
    print_table(titles, [python("-c", _PROGRAM).split()])
