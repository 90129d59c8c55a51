"""Adding up the shares of a round, in a way that survives a kill."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from lddmm_torch.errors import RegistrationError
from lddmm_torch.io.integrity import is_whole
from lddmm_torch.io.output import atomic_file
from lddmm_torch.io.refusals import naming
from lddmm_torch.studies.folders import await_file
from lddmm_torch.studies.workers import Lost, Task, Workers

Share = dict[str, np.ndarray]

_BETWEEN_CHECKPOINTS = 16  # subjects


def save_share(share: Share, path: Path) -> None:
    with atomic_file(path) as temporary, temporary.open("wb") as file:
        np.savez(file, allow_pickle=False, **share)


def load_share(path: Path) -> Share:
    with naming(path, "the work of an earlier run, which --overwrite discards"), np.load(path) as arrays:
        return dict(arrays)


def add_share(sums: Share, share: Share) -> None:
    for key, value in share.items():
        if key not in sums or key == "nodes":
            sums[key] = value.astype(np.float64)
        elif key == "ends":
            sums[key] = np.concatenate([sums[key], value])
        else:
            sums[key] += value


def sum_shares(
    folder: Path,
    names: Sequence[str],
    task: Callable[[int, Path], Task[object]],
    workers: Workers,
    voxels: int,
    on_share: Callable[[int, object], None],
) -> Share:
    """The sums over all subjects. Only shares that are neither in the folder nor in its checkpoint are computed.

    They are added one at a time in a fixed order, so the bits depend neither on the workers nor on where a run was
    killed, and neither memory nor the folder grows with the number of subjects.

    Args:
        task: makes the task that writes the share of a subject, given by its number, to a file.
        on_share: called with the number of each subject that is added, and with what its task returned, if it ran.
    """
    checkpoint, files = folder / "sums.npz", [folder / f"{number}.npz" for number in range(len(names))]
    folder.mkdir(exist_ok=True)
    sums = load_share(checkpoint) if is_whole(checkpoint) else {}
    saved = int(sums.pop("added", 0))
    present = set(filter(is_whole, folder.glob("*.npz")))  # NFS would remember that a file asked for by name is absent
    missing = {n: task(n, files[n]) for n in range(saved, len(names)) if files[n] not in present}
    results = workers.run(missing.values(), voxels)
    for number in range(saved, len(names)):
        result = next(results) if number in missing else None
        if isinstance(result, Lost):
            raise RegistrationError(f"{names[number]}: {result.cause}; the same command resumes")
        add_share(sums, load_share(await_file(files[number])))
        if number + 1 - saved == _BETWEEN_CHECKPOINTS:
            save_share(sums | {"added": np.array(number + 1)}, checkpoint)
            for file in files[saved : number + 1]:
                file.unlink()
            saved = number + 1
        on_share(number, result)
    return sums
