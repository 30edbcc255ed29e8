"""Time per covariance entry, and its error, for the adaptive rule and the paper's trapezoid rule.

Usage: python -m benchmarks.kernel
"""

import time

import numpy as np

from ionocal.formats.lists import read_stations
from ionocal.jobs.simulate import thinned
from ionocal.model import PRESETS
from ionocal.physics import sky
from ionocal.physics.covariance import choose_rules, physical_covariance
from ionocal.physics.quadrature import lag_rule, trapezoid_rule
from ionocal.physics.scene import Scene

DIRECTIONS = 30


def differenced(ionosphere, rule, rays):
    """The ΔTEC covariance, and the nanoseconds for each entry of the TEC covariance behind it."""
    covariance, seconds = physical_covariance(ionosphere, [rule]), []
    for _ in range(3):
        start = time.perf_counter()
        matrix = covariance.matrix(rays, rays[:])
        seconds.append(time.perf_counter() - start)
    blocks = matrix.reshape(-1, DIRECTIONS, len(rays) // DIRECTIONS, DIRECTIONS)
    blocks = blocks - blocks[:1]
    return blocks - blocks[:, :, :1], 1e9 * min(seconds) / matrix.size


if __name__ == "__main__":
    scene = Scene.of(thinned(read_stations("lofar-hba"), 0.15))
    for name in ("dawn", "dusk"):
        for zenith_deg in (0, 45, 60):
            field = sky.fibonacci_spiral(
                DIRECTIONS, np.radians([40, 90 - zenith_deg]), np.radians(2)
            )
            rays, ionosphere = scene.grid(sky.unit_vectors(field)), PRESETS[name]
            exact, _ = differenced(ionosphere, lag_rule(48, 4, 6), rays)
            rules = {f"trapezoid {n}": trapezoid_rule(n) for n in (2, 3, 4, 7)}
            for label, rule in (rules | {"adaptive": choose_rules(ionosphere, rays)[0]}).items():
                matrix, nanoseconds = differenced(ionosphere, rule, rays)
                error = np.linalg.norm(matrix - exact) / np.linalg.norm(exact)
                print(
                    f"{name} {zenith_deg}° {label}:",
                    f"{len(rule)} nodes, {nanoseconds:.0f} ns, {error:.1e}",
                )
