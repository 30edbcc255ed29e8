"""A stored segment as a GPflow model again, for a user to inspect, to pin or to optimise."""

from collections.abc import Sequence
from dataclasses import replace

from ionocal.cleaning.slots import without_offsets
from ionocal.errors import InputError
from ionocal.fitting.family import Physical, Values
from ionocal.fitting.gpflow_model import IonosphereModel
from ionocal.fitting.newton import maximise
from ionocal.fitting.noise import learn
from ionocal.fitting.sampling import slot_designs, window_designs
from ionocal.gp.rows import covariance_for
from ionocal.measurements.measured import Measurements
from ionocal.model import Ionosphere, Model, rounded
from ionocal.physics.geomagnetism import oriented
from ionocal.physics.units import MTECU_PER_KM_PER_DENSITY

_ENTRIES = 1_500_000
_WINDOW_ROWS = 1000


class SegmentModel(IonosphereModel):
    def __init__(
        self, model: Model, index: int, samples: Sequence[Measurements], bin_size: int
    ) -> None:
        segment = model.averaged(bin_size).segments[index]
        ionosphere = oriented(segment.ionosphere, samples[0].scene.site, samples[0].middle_mjd_s)
        family, values = _family_of(ionosphere, len(samples[0].facets))
        samples = [without_offsets(each, segment.noise) for each in samples]
        _, cleaned = learn(
            lambda design: covariance_for(ionosphere, design), samples, segment.noise, 1, fixed=True
        )
        designs = (
            window_designs(cleaned, segment.noise, (1,), _WINDOW_ROWS) if ionosphere.flows else []
        )
        super().__init__(family, designs or slot_designs(cleaned, segment.noise, _ENTRIES), values)
        self._stored = lambda: (model, index, family)  # in a function, where GPflow does not look

    def optimise(self) -> None:
        """Maximise the posterior by Newton steps, over the parameters that are trainable."""
        maximise(self)

    def to_model(self) -> Model:
        """Return the model with these values in this segment, for `predict` or `write_model`."""
        (model, index, family), values = self._stored(), self.values
        old = model.segments[index]
        noise = replace(
            old.noise, level_mtecu=rounded(old.noise.level_mtecu * values["noise_scale"])
        )
        new = replace(
            old,
            ionosphere=family.ionosphere(values, rounded),
            noise=noise,
            uncertainties={},
            unconstrained=(),
            alternatives=(),
        )
        segments = (*model.segments[:index], new, *model.segments[index + 1 :])
        return Model(segments, facets_deg=model.facets_deg)


def _family_of(ionosphere: Ionosphere, facets: int) -> tuple[Physical, Values]:
    if ionosphere.turbulence_sigma_per_m3:
        raise InputError("the model has a Kolmogorov share, which is no longer fitted; fit again")
    present = {
        "facets": facets > 1,
        "elongation": ionosphere.elongation != 1,
        "wave": ionosphere.wave_sigma_per_m3,
        "stretch": ionosphere.wave_stretch != 1,
        "flow": ionosphere.flows,
        "evolution": ionosphere.evolution_s,
        "drift": ionosphere.wave_drift_east_m_per_s or ionosphere.wave_drift_north_m_per_s,
    }
    field_deg = ionosphere.field_inclination_deg or 0.0, ionosphere.field_declination_deg or 0.0
    terms = frozenset(term for term, has in present.items() if has)
    family = Physical(ionosphere.kernel, ionosphere.layer, terms, field_deg)
    column_per_density = ionosphere.thickness_km * MTECU_PER_KM_PER_DENSITY
    values = vars(ionosphere) | {
        "bottom_km": ionosphere.bottom_km,
        "column_mtecu": ionosphere.fed_sigma_per_m3 * column_per_density,
        "wave_column_mtecu": ionosphere.wave_sigma_per_m3 * column_per_density,
    }
    return family, {name: values[name] for name in family.parameters}
