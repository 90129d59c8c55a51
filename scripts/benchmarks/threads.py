"""The descent in a warm process: on one thread, on several, and in as many processes at once.

The last shows how much more this machine's cores can give together, which is the most that threads could gain.
"""

import os
import statistics
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

from cases import Case
from commands import of_checkout


def run(case: Case, threads: int, turns: int, baseline: Path | None) -> dict[str, float]:
    """Median seconds, with the choice of the kernel, since its trials are the descent's first levels."""
    with ExitStack() as stack:

        def worker(environment: dict[str, str]) -> subprocess.Popen:
            command = sys.executable, __file__, case["fixed"], case["moving"], case["init"]
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "bufsize": 1}
            return stack.enter_context(subprocess.Popen(command, env=os.environ | environment, **pipes))

        ours = [worker({}) for _ in range(threads)]
        runs = {"1 thread": (ours[:1], 1), f"{threads} threads": (ours[:1], threads), f"{threads} processes": (ours, 1)}
        if baseline:
            earlier = [worker(of_checkout(baseline))]
            runs |= {"1 thread, baseline": (earlier, 1), f"{threads} threads, baseline": (earlier, threads)}

        def seconds(workers: list[subprocess.Popen], count: int) -> float:
            for each in workers:
                print(count, file=each.stdin)
            return statistics.fmean(float(each.stdout.readline()) for each in workers)

        _warming_up, *times = [{name: seconds(*how) for name, how in runs.items()} for _ in range(1 + turns)]
    return {name: statistics.median(turn[name] for turn in times) for name in runs}


def serve(fixed: str, moving: str, init: str) -> None:
    """Register on as many threads as each line of the input says."""
    import torch

    from lddmm_torch import Registration, read_image

    pair = read_image(fixed), read_image(moving)
    for line in sys.stdin:
        torch.set_num_threads(int(line))
        timings = Registration(init=init, device="cpu")(*pair).timings
        print(timings.get("kernel", 0) + timings["descent"], flush=True)


if __name__ == "__main__":
    serve(*sys.argv[1:])
