"""Which input slots each predicted time is conditioned on."""

from dataclasses import dataclass

import numpy as np

from ionocal.solutions import Floats, Indices

# Slots much closer together than this see the same ionosphere through the same noise.
STRIDE_S = 28.0
LONGEST_GAP_S = 300.0
_REACH_STRIDES = 2.5
_OFFSET_STEP_S = 0.25


@dataclass(frozen=True)
class Pattern:
    """Predicted times whose input slots lie at the same offsets from them."""

    offsets_s: tuple[float, ...]  # the first is that of the nearest slot
    members: Indices  # of the predicted times
    slots: Indices  # (member, frame); -1 where a member lacks that neighbour


def cadence_s(times_mjd_s: Floats) -> float:
    steps = np.diff(times_mjd_s)
    return float(np.quantile(steps[steps > 0], 0.5, method="lower")) if steps.any() else 0.0


def stride_s(cadence: float) -> float:
    """The multiple of the cadence at which neighbours are taken."""
    return cadence * np.ceil(STRIDE_S / cadence) if cadence else STRIDE_S


def reach_s(cadence: float) -> float:
    """No slot further than this from a predicted time is used for it."""
    return max(LONGEST_GAP_S, (_REACH_STRIDES + 1) * stride_s(cadence))


def patterns(wanted_s: Floats, available_s: Floats, cadence: float, flow: bool) -> list[Pattern]:
    """Times that no slot can serve are in no pattern."""
    windows = {
        member: _window(time_s, available_s, cadence, flow)
        for member, time_s in enumerate(wanted_s)
    }
    groups: dict[tuple[float, ...], dict[int, dict[float, int]]] = {}
    for member, window in sorted(windows.items(), key=lambda item: -len(item[1])):
        if window:
            own = tuple(window)
            fitting = (key for key in groups if key[0] == own[0] and set(own) <= set(key))
            groups.setdefault(next(fitting, own), {})[member] = window
    return [
        Pattern(
            offsets,
            np.array(sorted(group)),
            np.array([[group[m].get(offset, -1) for offset in offsets] for m in sorted(group)]),
        )
        for offsets, group in groups.items()
    ]


def _window(time_s: float, available_s: Floats, cadence: float, flow: bool) -> dict[float, int]:
    """Slots by their offset, the nearest first."""
    if not len(available_s):
        return {}
    offsets = available_s - time_s
    nearest = int(np.argmin(np.abs(offsets).round(2)))
    covered = abs(offsets[nearest]) <= cadence / 2 + _OFFSET_STEP_S
    if not flow:
        return {0.0: nearest} if covered else {}
    before, after = offsets[offsets <= 0], offsets[offsets >= 0]
    if not covered and not (len(before) and len(after) and after[0] - before[-1] <= LONGEST_GAP_S):
        return {}
    stride = stride_s(cadence)
    reach = _REACH_STRIDES * stride if covered else LONGEST_GAP_S
    chosen = [nearest]
    for side in (-1, 1):
        ahead = side * (offsets - offsets[nearest])
        ahead[(ahead < 0.95 * stride) | (np.abs(offsets) > reach)] = np.inf
        if np.isfinite(ahead.min()):
            chosen.append(int(np.argmin(ahead)))
    return {float(np.round(offsets[i] / _OFFSET_STEP_S) * _OFFSET_STEP_S): i for i in chosen}
