from typing import Any

import click

from ionocal.cli import options, tables
from ionocal.cli.step import Step, step


@click.command("info")
@options.reading()
@step
def command(step: Step, reading: options.Reading) -> dict[str, Any]:
    """Say what is in SOLUTIONS: axes, flags, reference, elevations, and anything odd."""
    from ionocal.jobs.info import describe

    facts = describe(reading.open())
    low, high = facts["elevation_deg"]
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
        ("Frequency", f"{facts['frequency_hz'] / 1e6:g} MHz"),
        (
            "Flagged",
            f"{facts['flagged_share']:.2%}" + ", in a sample of the slots" * facts["sampled"],
        ),
        ("Reference", ", ".join(facts["reference"]) or "none, or one that differs by facet"),
        ("Elevation", f"{low:.1f}° to {high:.1f}°"),
        *(("Odd", note) for note in facts["notes"]),
        ("Usable", f"no: {facts['problem']}" if facts["problem"] else "yes"),
    ]
    step.show(tables.table(str(reading.solutions), ["", ""], rows))
    return facts
