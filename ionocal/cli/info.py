from pathlib import Path
from typing import Any

import click

from ionocal.cli import options, tables
from ionocal.cli.step import Step, step


@click.command("info")
@options.also
@options.reading(several=True)
@step
def command(step: Step, reading: options.Reading, also: tuple[Path, ...]) -> dict[str, Any]:
    """Say what is in SOLUTIONS: axes, flags, reference, elevations, and anything odd."""
    from ionocal.jobs.info import describe
    from ionocal.jobs.other_inputs import open_other_inputs
    from ionocal.timeline import Bins

    source = reading.open()
    facts = describe(source)
    step.show(_facts_table(source.name, facts))
    for other in open_other_inputs(also, source, Bins.of(source.times_mjd_s)):
        other_facts = describe(other.source) | {
            "covered_share": other.covers(source.times_mjd_s).mean()
        }
        facts.setdefault("also", []).append(other_facts)
        title = f"{other.name}, which covers {other_facts['covered_share']:.0%} of the slots"
        step.show(_facts_table(title, other_facts))
    return facts


def _facts_table(title: str, facts: dict[str, Any]) -> Any:
    sample = ", in a sample of the slots" if facts["sampled"] else ""
    low, high = facts["elevation_deg"]
    band = "{:g} to {:g} MHz, in {} channels".format(*facts["band_hz"] / 1e6, facts["channels"])
    rows = [
        ("Tables", ", ".join(facts["tables"])),
        ("Read", f"{facts['soltab']} ({facts['type']}; axes {','.join(facts['axes'])})"),
        (
            "Slots",
            f"{facts['slots']} of {facts['cadence_s']:.4g} s, {facts['start']} to {facts['end']}",
        ),
        ("Stations", f"{facts['stations']}, up to {facts['longest_baseline_km']:.1f} km apart"),
        (
            "Facets",
            "{}, within {:.2f}° of RA {:.3f}°, Dec {:.3f}°".format(
                facts["directions"], facts["field_radius_deg"], *facts["field_centre_deg"]
            ),
        ),
        ("Band", band if facts["channels"] > 1 else f"{facts['frequency_hz'] / 1e6:g} MHz"),
        (
            "Flagged",
            f"{facts['flagged_share']:.2%}{sample}",
        ),
        ("Reference", ", ".join(facts["reference"]) or "none, or one that differs by facet"),
        ("Elevation", f"{low:.1f}° to {high:.1f}°"),
        *(("Odd", note) for note in facts["notes"]),
        ("Usable", f"no: {facts['problem']}" if facts["problem"] else "yes"),
    ]
    return tables.table(title, ["", ""], rows)
