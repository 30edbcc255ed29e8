"""Terms that the data are as well off without.

The fit has them all, and shrinks those that are not needed. What is left of them would still
widen the errors and slow the prediction, so it is taken out.
"""

from collections.abc import Mapping, Sequence

from ionocal.fitting.family import OPTIONAL_TERMS, Family, Physical, Values
from ionocal.fitting.likelihood import LogLikelihood
from ionocal.fitting.newton import Estimate
from ionocal.gp.design import Design

# In log likelihood: what a term of the ionosphere must be worth, and what one amplitude must.
_TERM_GAIN = 5.0
_AMPLITUDE_GAIN = 2.0
_UNCERTAIN_SHARE = 0.25  # an amplitude with a smaller relative sigma is surely needed


def pruned(
    family: Physical,
    designs: Sequence[Design],
    values: Values,
    needed: frozenset[str] = frozenset(),
) -> Physical:
    """Return the family without its needless further terms. Some may be known to be needed."""
    wave_hpd_km = values.get("wave_hpd_km", 1.0) * values.get("wave_stretch", 1.0) ** 0.5
    absent = {
        "drift": {"wave_drift_east_m_per_s": 0.0, "wave_drift_north_m_per_s": 0.0},
        "evolution": {"evolution_s": 0.0, "wave_evolution_s": 0.0},
        "stretch": {"wave_stretch": 1.0, "wave_hpd_km": wave_hpd_km},
        "wave": {"wave_column_mtecu": 1e-6},
        "elongation": {"elongation": 1.0},
    }
    present = {term: change for term, change in absent.items() if term in family.terms - needed}
    family = family.lacking(*_needless(family, designs, values, present, _TERM_GAIN))
    return family if "wave" in family.terms else family.lacking("stretch", "drift")


def zero_amplitudes(family: Family, designs: Sequence[Design], estimate: Estimate) -> Values:
    """Return zeros for the needless ones of the bulk, the station terms and the offsets."""
    uncertain = {
        name: {name: 0.0}
        for name in OPTIONAL_TERMS
        if estimate.sigmas.get(name, 0) > _UNCERTAIN_SHARE * estimate.values.get(name, 1)
    }
    return dict.fromkeys(
        _needless(family, designs, estimate.values, uncertain, _AMPLITUDE_GAIN), 0.0
    )


def _needless(
    family: Family,
    designs: Sequence[Design],
    values: Values,
    changes: Mapping[str, Values],
    least_gain: float,
) -> list[str]:
    """Return the names of the changes that, made in turn, each cost less than this."""
    log_likelihood = LogLikelihood(family, designs)
    before = log_likelihood.value(values) if changes else 0.0
    needless = []
    for name, change in changes.items():
        after = log_likelihood.value(values | change)
        if after > before - least_gain:
            needless.append(name)
            values = values | change
            before = after
    return needless
