"""Which sections are sound, and where each lies."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Sequence

import numpy as np
import torch

from lddmm_torch.errors import InputError
from lddmm_torch.geometry.grid import homogeneous
from lddmm_torch.studies.stack.graph import Link, fit_poses
from lddmm_torch.studies.stack.guide import Guide
from lddmm_torch.studies.stack.sections import Section, missing_share, rigid_map

_NEIGHBOURS = 3  # on each side
_TORN, _UNUSUAL = 0.01, 4  # the share of its tissue that a torn section lacks, and how many times the usual that is
_FOLLOWS = 1e-3  # the weight of a link by which a torn section is placed, and moves no other
_VOLUME = -1


class Alignment:
    """Of sections, in the world of the reference.

    Attributes:
        poses: for each section, the rigid map (3, 3) from that world to its own.
        flags: what is wrong with each section that is not sound.
    """

    def __init__(
        self, sections: Sequence[Section], reference: int, device: torch.device, tell: Callable[[float], None]
    ) -> None:
        self.sections, self.reference, self._device = sections, reference, device
        self.flags: dict[int, str] = {}
        self.poses: dict[int, np.ndarray] = {}
        self._grid, self._tell = sections[reference].image.grid, tell
        self._map = functools.cache(self._measured)
        self._links = self._among_matching()
        self._fit()
        if torn := self._lacking():
            self.flags |= {
                n: f"It is torn: it lacks {share:.0%} of its neighbours' tissue." for n, share in torn.items()
            }
            to_torn = [
                link._replace(weight=_FOLLOWS * link.weight) for link in self._links if torn.keys() & set(link[:2])
            ]
            self._links = self._among(n for n in self._matching if n not in torn) + to_torn
            self._fit()

    @property
    def sound(self) -> list[int]:
        return [number for number in range(len(self.sections)) if number not in self.flags or number == self.reference]

    def _measured(self, first: int, second: int) -> np.ndarray | None:
        self._tell(first / len(self.sections))
        return rigid_map(self.sections[first], self.sections[second], self._device)

    def _among(self, numbers: Iterable[int]) -> list[Link]:
        order = list(numbers)
        pairs = ((first, second) for place, first in enumerate(order) for second in order[place + 1 :][:_NEIGHBOURS])
        maps = ((i, j, self._map(i, j)) for i, j in pairs)
        return [Link(i, j, matrix, self.sections[i].probes, 1 / (j - i)) for i, j, matrix in maps if matrix is not None]

    def _among_matching(self) -> list[Link]:
        """Those that match no other are passed over, so that the sections on their two sides meet."""
        shown = [number for number, section in enumerate(self.sections) if np.ptp(section.image.array)]
        self._matching = sorted({number for link in self._among(shown) for number in link[:2]})
        for number in sorted(set(range(len(self.sections))) - set(self._matching)):
            self.flags[number] = (
                "It matches none of its neighbours, and may be blank." if number in shown else "It is blank."
            )
        if self.reference in self.flags:
            name = self.sections[self.reference].image.name
            raise InputError(f"{name}: the reference is blank or matches none of its neighbours; choose another")
        return self._among(self._matching)

    def _fit(self, guided: Sequence[Link] = ()) -> None:
        """What no link joins to the reference is centred on it."""
        anchors, self.poses = {self.reference: np.eye(3), _VOLUME: np.eye(3)}, {}
        for number in sorted(range(len(self.sections)), key=lambda n: abs(n - self.reference)):
            if number in self.poses:
                continue
            if number != self.reference:
                shift = self.sections[number].probes.mean(0) - self.sections[self.reference].probes.mean(0)
                anchors = {number: homogeneous(np.eye(2), shift)}
            found = fit_poses([*self._links, *guided], anchors, float(self._grid.spacing.max()))
            self.poses |= {node: pose for node, pose in found.items() if node != _VOLUME}
            if number != self.reference:
                self.flags = dict.fromkeys(found, "No chain of matches joins it to the reference.") | self.flags

    def _lacking(self) -> dict[int, float]:
        """The torn sections. Each is held against the nearest on its two sides, or at an end the two beside it."""
        if len(order := self.sound) < 3:
            return {}
        placed = [self.sections[number].placed(self.poses[number], self._grid) for number in order]

        def lacking(place: int, others: Sequence[int]) -> float:
            sides = [n for n in others if n < place][-1:] + [n for n in others if n > place][:1]
            near = sides if len(sides) == 2 else sorted(set(others) - {place}, key=lambda n: abs(n - place))[:2]
            return missing_share(placed[place], [placed[n] for n in near])

        places, torn = list(range(len(order))), {}
        usual = _UNUSUAL * np.median([lacking(place, places) for place in places])
        for place in [*places, *places[::-1]]:  # a tear hides that of its neighbour, until it is left out
            others = [n for n in places if order[n] not in torn]
            # Tissue that merely ends has nothing beyond it to be held against, so an end must lack more.
            least = max(_TORN, usual) * (_UNUSUAL if place in (0, places[-1]) else 1)
            if len(others) > 2 and place in others and (share := lacking(place, others)) > least:
                torn[order[place]] = share
        return torn

    def follow(self, guide: Guide) -> None:
        """Link each sound section to its cut of a volume, which keeps the stack from straightening what is curved."""
        links, wide = (
            [],
            self._grid.resliced([n + n // 4 * 2 for n in self._grid.shape], [-(n // 4) for n in self._grid.shape]),
        )
        for number in self.sound:
            self._tell(number / len(self.sections))
            cut = guide.cut(number, wide)
            if (matrix := rigid_map(self.sections[number], cut, self._device)) is not None:
                links.append(Link(number, _VOLUME, matrix, self.sections[number].probes, 1))
        self._fit(links)
