"""Which input slots each predicted time is conditioned on."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ionocal.model import Segment
from ionocal.solutions import Floats, Indices, Mask
from ionocal.timeline import LONGEST_GAP_S, STRIDE_S, slots_per_stride

_SLACK_STRIDES = 1.5
_OFFSET_STEP_S = 0.25


@dataclass(frozen=True)
class Windows:
    """Predicted times whose input slots lie at the same offsets from them."""

    offsets_s: Floats  # by lag; the first is that of the nearest slot
    members: Indices  # of the predicted times
    slots: Indices  # (member, lag); -1 where a member lacks that neighbour

    @classmethod
    def alone(cls, slots: Indices) -> Windows:
        return cls(np.zeros(1), slots, slots[:, None])

    def __len__(self) -> int:
        return len(self.members)

    def __getitem__(self, rows: Indices | Mask) -> Windows:
        return Windows(self.offsets_s, self.members[rows], self.slots[rows])


def strides_of(segment: Segment) -> tuple[int, ...]:
    return segment.neighbour_strides if segment.ionosphere.flows else ()


def stride_s(cadence: float) -> float:
    """Return the multiple of the cadence at which neighbours are taken."""
    return cadence * slots_per_stride(cadence) or STRIDE_S


def reach_s(cadence: float, strides: Sequence[int]) -> float:
    """Return how far from a predicted time a slot may lie and still be used for it."""
    if not strides:
        return cadence / 2 + _OFFSET_STEP_S
    return max(LONGEST_GAP_S, (max(strides) + _SLACK_STRIDES + 1) * stride_s(cadence))


def arrange(
    wanted_s: Floats, times_s: Floats, live: Indices, cadence: float, strides: Sequence[int]
) -> list[Windows]:
    """Make windows of the live slots, with neighbours at these strides. A time may get none."""
    windows = {
        member: _window(time_s, times_s[live], cadence, strides)
        for member, time_s in enumerate(wanted_s)
    }
    groups: dict[tuple[float, ...], dict[int, dict[float, int]]] = {}
    for member, window in sorted(windows.items(), key=lambda item: -len(item[1])):
        if window:
            window_offsets = tuple(window)
            fitting = (
                key
                for key in groups
                if key[0] == window_offsets[0] and set(window_offsets) <= set(key)
            )
            groups.setdefault(next(fitting, window_offsets), {})[member] = window
    return [
        Windows(
            np.array(offsets),
            np.array(sorted(group)),
            np.r_[live, -1][
                np.array([[group[m].get(x, -1) for x in offsets] for m in sorted(group)])
            ],
        )
        for offsets, group in groups.items()
    ]


def _window(
    time_s: float, available_s: Floats, cadence: float, strides: Sequence[int]
) -> dict[float, int]:
    """Slots by their offset, the nearest first."""
    if not len(available_s):
        return {}
    offsets = available_s - time_s
    nearest = int(np.argmin(np.abs(offsets).round(2)))
    covered = abs(offsets[nearest]) <= cadence / 2 + _OFFSET_STEP_S
    if not strides:
        return {0.0: nearest} if covered else {}
    before = offsets[offsets <= 0]
    after = offsets[offsets >= 0]
    if not covered and not (len(before) and len(after) and after[0] - before[-1] <= LONGEST_GAP_S):
        return {}
    stride = stride_s(cadence)
    reach = (1 + _SLACK_STRIDES) * stride if covered else LONGEST_GAP_S
    chosen = [nearest]
    for count in strides:
        for side in (-1, 1):
            late = side * (offsets - offsets[nearest]) / stride - count
            # The closest neighbour may come late. Each new spacing costs a factorisation, so
            # the others may not.
            allowed = np.abs(offsets) <= reach if count == 1 else late < 0.05
            late[(late < -0.05) | ~allowed] = np.inf
            if np.isfinite(late.min()) and np.argmin(late) not in chosen:
                chosen.append(int(np.argmin(late)))
    return {float(np.round(offsets[i] / _OFFSET_STEP_S) * _OFFSET_STEP_S): i for i in chosen}
