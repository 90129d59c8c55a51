"""A registration in a warm process: on one thread, on several, and in as many processes at once.

The last shows how much more this machine's cores can give together, which is the most that threads could gain.
"""

import os
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from cases import Case
from commands import of_checkout


def run(case: Case, threads: int, turns: int, baseline: Path | None) -> dict[str, dict[str, float]]:
    """Median seconds from the files to the displacement, and of the descent with the choice of its kernel."""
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

        def seconds(workers: list[subprocess.Popen], count: int) -> np.ndarray:
            for each in workers:
                print(count, file=each.stdin)
            return np.mean([list(map(float, each.stdout.readline().split())) for each in workers], 0)

        _warming_up, *times = [{name: seconds(*how) for name, how in runs.items()} for _ in range(1 + turns)]
    medians = {name: np.median([turn[name] for turn in times], 0).tolist() for name in runs}
    return {name: {"whole": whole, "descent": descent} for name, (whole, descent) in medians.items()}


def serve(fixed: str, moving: str, init: str) -> None:
    """Register on as many threads as each line of the input says."""
    import torch

    from lddmm_torch import Registration

    for line in sys.stdin:
        torch.set_num_threads(int(line))
        started, result = time.perf_counter(), Registration(init=init, device="cpu")(fixed, moving)
        assert result.displacement is not None  # it may be computed only now
        print(time.perf_counter() - started, result.timings.get("kernel", 0) + result.timings["descent"], flush=True)


if __name__ == "__main__":
    serve(*sys.argv[1:])
