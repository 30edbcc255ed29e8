"""A pipeline's solutions in, and better ones of the same kind out."""

from __future__ import annotations

import json
import logging
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ionocal.errors import InputError, listing
from ionocal.formats import lists
from ionocal.formats.checkpoint import Checkpoint
from ionocal.formats.components import read_components
from ionocal.formats.model_file import model_document, write_model
from ionocal.formats.output import require_space, together, write_text
from ionocal.formats.writer import check_names
from ionocal.jobs.calibrators import CalibratorSample
from ionocal.jobs.carry import CarriedFile
from ionocal.jobs.destination import REGIONS, Destination
from ionocal.jobs.execution import Runner
from ionocal.jobs.export import frequency_grid_hz
from ionocal.jobs.opening import usable_survey
from ionocal.jobs.other_inputs import Fit, choose_inputs, open_other_inputs
from ionocal.jobs.predict import MOST_PROBES, Request, choose_reference, make_request
from ionocal.jobs.refine_passes import predict_night, write_night
from ionocal.jobs.refine_summary import refine_summary
from ionocal.jobs.regions import facet_regions
from ionocal.jobs.runs import numbered
from ionocal.measurements.input_gains import InputGains
from ionocal.measurements.instrument import warn_if_coarse
from ionocal.measurements.reading import SolutionSet
from ionocal.measurements.smoothing import bends_rad_per_mtecu
from ionocal.measurements.survey import Survey
from ionocal.model import Model, Noise, patches_of
from ionocal.physics import sky
from ionocal.physics.voronoi import Image
from ionocal.refining import facets as faceting
from ionocal.refining.bright import Bright
from ionocal.refining.corrector import Corrector
from ionocal.refining.facets import Facets
from ionocal.refining.field import field_calibrators, within_field
from ionocal.refining.layout import Layout
from ionocal.refining.patches import Sources
from ionocal.refining.piece_writer import RefinedPiece, is_npz
from ionocal.refining.refined_span import OutputOptions
from ionocal.solutions import Directions
from ionocal.timeline import evenly

log = logging.getLogger(__name__)
_SPLIT_SHARE = 0.01  # of the weight of a patch


@dataclass(frozen=True)
class RefineOptions:
    facets: int | None = None
    sky_model: Path | None = None
    directions: Path | None = None
    freqs: str | None = None
    image: tuple[float, float, float] | None = None
    carry: Sequence[Path] = ()
    also: Sequence[Path] = ()
    keep_calibrators: bool = False
    keep_flags: bool = False
    both_polarisations: bool = False
    reference: str | None = None
    noise: float | str | None = None

    def __post_init__(self) -> None:
        if self.directions and (self.facets or self.sky_model):
            raise InputError("--directions names the facets; leave --facets and --sky-model out")

    @property
    def files(self) -> dict[str, Path | str | None]:
        """The inputs that these options name, by their flags."""
        named = {
            "--directions": self.directions,
            "--sky-model": self.sky_model,
            "--freqs": self.freqs,
        }
        return named | numbered("--carry", self.carry) | numbered("--also", self.also)

    @property
    def settings(self) -> RefineOptions:
        """The options without those files, which count by their content."""
        return replace(self, sky_model=None, directions=None, freqs=None, carry=(), also=())


class Refinement:
    """One run of `refine`. It checks all inputs when it is made, so refusals precede the fit."""

    def __init__(
        self, source: SolutionSet, options: RefineOptions, destination: Destination
    ) -> None:
        self.options, self.destination = options, destination
        self.image = Image.of(options.image)
        frequencies_hz = frequency_grid_hz(options.freqs) if options.freqs else None
        self.gains, source = InputGains.of(_of_the_field(source), frequencies_hz)
        self.source = source
        self.pieces = self._pieces()
        self.carried = [
            CarriedFile.open(path, output, source)
            for path, output in zip(options.carry, destination.carried, strict=True)
        ]
        models = [each.original for each in self.carried if each.sources is not None]
        self.names_are_patches = bool(models)
        models = [options.sky_model, *models] if options.sky_model else models
        components = [read_components(path, source.frequency_hz) for path in models]
        self.occupants_rad = [each.places_rad for each in components]
        skies = [Sources.of(each, source.directions, source.frequency_hz) for each in components]
        self.sources = next((each for each in skies if each.are_solved), next(iter(skies), None))
        # Looking for the points refuses an image or a sky model that lies elsewhere.
        fields = [
            faceting.field_points(source, options.facets, x, self.image) for x in (*skies, None)
        ]
        self.field = fields[0]
        self.listed = None
        if options.directions:
            listed = lists.read_directions(options.directions)
            self.listed = self._named(faceting.listed_facets(source, listed, self.image))
            kept = any(map(destination.is_input, destination.regions))
            if kept and len(self.listed.directions) < len(listed):
                raise InputError(
                    f"{options.directions}: has facets outside --image; leave that out"
                )
        else:
            faceting.check_count(source, options.facets, self.image)
        inputs = Facets(source.all_directions, source.directions, np.empty(0))
        self.known = (self.listed or self._named(inputs)).directions
        facet_regions(destination.output, self.known, None, self.image)  # refuses their names
        self.survey: Survey = usable_survey(source, source.name)
        if self.sources and self.sources.are_solved:
            patches_deg = patches_of(self.sources.solved(source.directions))
            self.survey = replace(self.survey, patches_deg=patches_deg)
        self.other_inputs = open_other_inputs(options.also, source, self.survey.bins)
        reference = None
        if options.reference:
            reference = choose_reference(source.stations, self.survey, options.reference)
        self.output_options = OutputOptions(options.keep_calibrators, options.keep_flags, reference)

    def run(
        self,
        fit: Fit,
        runner: Runner,
        checkpoint: Checkpoint,
        command: str,
    ) -> tuple[dict[str, Any], Model]:
        """Fit, place the facets, and write all files together. Return the summary and the model."""
        source, destination = self.source, self.destination
        self._check_space()  # only now, as the checkpoint has cleared what a killed run left
        places_rad = self.field.places_rad[evenly(len(self.field.places_rad), MOST_PROBES)]
        probes = self.listed.probes if self.listed else Directions.unnamed(places_rad)
        chosen = choose_inputs(self._request(probes, probes), self.other_inputs, fit, runner)
        chosen = replace(chosen, model=chosen.model.with_patches(self.survey.patches_deg))
        model = self._request(probes, probes).matched(chosen.model_alone)
        facets = self.listed or self._placed(model, checkpoint)
        layout = self._layout(model.segments[0].noise, facets)
        regions = facet_regions(destination.output, facets.directions, None, self.image)
        request = self._request(layout.targets, facets.probes + layout.bright.directions)
        request = replace(
            request,
            settings=replace(request.settings, probe_facets=tuple(layout.bright.calibrator_index)),
            own_facets=layout.calibrator_index,
            other_inputs=chosen.used,
        )
        report = request.new_report()
        tec = predict_night(request, chosen.model, runner, report, checkpoint)
        if self.gains.pieces[0].is_tec:
            slot = np.flatnonzero(self.survey.usable_slots)[:1]
            channels = self.gains.grid.frequencies_hz, source.frequency_hz
            warn_if_coarse(
                tec.read(slot)[..., : len(source.facets)], source.read(slot).clock_s, *channels
            )
        carried = [each.phases for each in self.carried if each.phases]
        same_channels = np.array_equal(source.grid.frequencies_hz, self.gains.grid.frequencies_hz)
        bends = bends_rad_per_mtecu(source, self.survey) if same_channels else None
        corrector = Corrector(
            source, self.survey, self.gains, layout, self.output_options, tec, carried, bends
        )
        attributes = {
            "ionocal_command": command,
            "ionocal_model": json.dumps(model_document(chosen.model)),
        }
        sample = CalibratorSample(self.gains.grid, source.directions, self.survey.best_reference)
        with together(checkpoint.folder):
            write_night(corrector, self.pieces, attributes, runner, report, sample)
            for each in self.carried:
                each.write(facets.directions)
            written = [x for x in destination.regions if not destination.is_input(x)]
            _warn_of_other_facets(destination, facets.directions)
            for path in written:
                write_text(path, regions)
            if destination.model and not destination.is_input(destination.model):
                write_model(chosen.model, destination.model)
            report.conclude(refined=True)
            summary = refine_summary(report, facets, self.pieces, destination)
            summary |= {
                "sky_model_used": bool(self.sources),
                "patches_used": bool(self.survey.patches_deg),
                "places_fitted": not self.survey.patches_deg
                and bool(model.segments[0].noise.patches_deg),
                "smoothing_removed": bends is not None,
            }
            summary |= layout.bright.summary(report.expected)
            summary["calibrators"] = sample.table(report, tec.model)
            if not self.listed:
                summary["expected_at"] = "the sky model's flux" if self.sources else "the field"
            if self.other_inputs:
                summary["also"] = chosen.summary(summary)
            if destination.figures:
                from ionocal.jobs.pictures import plot_calibrators, plot_summary

                title = source.table.path.name
                for path in destination.figures:
                    plot_summary(report, chosen.model, title, path, summary, facets.directions)
                plot_calibrators(sample, summary["calibrators"], destination.phase_figures)
        return summary, chosen.model

    def _request(self, targets: Directions, probes: Directions) -> Request:
        request = make_request(
            self.source,
            self.survey,
            targets,
            fill_stations=True,
            noise=self.options.noise,
            quietly=True,
        )
        settings = replace(request.settings, probes=probes, instrument=(), with_sigma=False)
        return replace(request, settings=settings)

    def _pieces(self) -> list[RefinedPiece]:
        pieces = []
        for path, gains, places in zip(
            self.destination.solutions, self.gains.pieces, self.gains.grid.places, strict=True
        ):
            if is_npz(path) and not gains.killms:
                raise InputError(f"{path}: only killMS input can give an .npz; name an .h5")
            pieces.append(
                RefinedPiece(
                    path,
                    gains,
                    rows=np.flatnonzero(places.slot_of_row >= 0),
                    both_polarisations=self.options.both_polarisations,
                    exact=self.options.keep_calibrators,
                )
            )
        if idle := [str(each.gains.piece.path) for each in pieces if not len(each.rows)]:
            raise InputError(f"--time-range selects nothing of {listing(idle, 3)}; leave it out")
        return pieces

    def _check_space(self) -> None:
        directions = self.known
        most = len(directions)
        if not self.listed:
            most = self.options.facets or most + faceting.MOST_BY_DEFAULT
        sizes = {each.path: each.size_bytes(most) for each in self.pieces}
        sizes |= {each.path: each.size_bytes(most) for each in self.carried}
        largest = max(sizes, key=sizes.__getitem__)
        hint = f" for {most} facets (see --facets)"
        require_space(largest, sizes[largest], sum(sizes.values()), hint)

    def _placed(self, model: Model, checkpoint: Checkpoint) -> Facets:
        if checkpoint.has("facets"):
            return Facets.from_arrays(checkpoint.load("facets"))
        wanted = self.options.facets, self.image, self.occupants_rad
        facets = self._named(
            faceting.placed_facets(self.source, self.survey, model, self.field, *wanted)
        )
        checkpoint.save("facets", facets.arrays())
        return facets

    def _layout(self, noise: Noise, facets: Facets) -> Layout:
        source, sources = self.source, self.sources
        solved = noise.located(source.directions)
        imaged = np.empty(0, np.intp)
        if sources:
            imaged = within_field(sources, source.directions, self.image)
            bright = Bright.among(sources, imaged)
        else:
            sigma_mtecu = np.median(noise.sigma_mtecu(source.stations, solved), axis=0)
            bright = Bright.quietest(solved, np.where(self.survey.facet_slots, sigma_mtecu, np.inf))
        if self.options.keep_calibrators and noise.patches_deg:
            _warn_of_split_patches(solved, facets.directions, source.all_directions, sources)
        return Layout.of(source, solved, facets, sources, imaged, bright)

    def _named(self, facets: Facets) -> Facets:
        directions = faceting.with_brackets(facets.directions, self.names_are_patches)
        check_names(self.destination.output, "direction", directions.names)
        return replace(facets, directions=directions)


def _of_the_field(source: SolutionSet) -> SolutionSet:
    """Return the set with only the field's calibrators modelled."""
    source = source.towards(field_calibrators(source.directions))
    if beside := [n for n in source.all_directions.names if n not in source.directions.names]:
        log.warning("directions beside the field keep their own solutions: %s", listing(beside))
    return source


def _warn_of_split_patches(
    solved: Directions, facets: Directions, inputs: Directions, sources: Sources | None
) -> None:
    """Name the patches that lose sources to new facets. Without a sky model, any of them may."""
    is_new = sky.matches(facets.radec_rad, inputs.radec_rad) < 0
    split = np.full(len(solved), is_new.any())
    if sources:
        shared = sources.shared(facets, len(solved))
        split = shared[is_new].sum(axis=0) > _SPLIT_SHARE * shared.sum(axis=0)
    if split.any():
        log.warning(
            "--keep-calibrators keeps solutions that are means over sources which now have other "
            "facets, and that makes the calibrators worse; leave it out. The split patches are: %s",
            listing(np.array(solved.names)[split]),
        )


def _warn_of_other_facets(destination: Destination, facets: Directions) -> None:
    """Name the files that an earlier run left in the folder, if its facets were not these."""

    def are_those(path: Path, directions: Directions) -> bool:
        try:
            listed_rad = lists.read_directions(path).radec_rad
        except InputError:
            return False
        return len(listed_rad) == len(directions) and bool(
            np.all(sky.matches(listed_rad, directions.radec_rad) >= 0)
        )

    regions = destination.output / REGIONS
    if not (destination.is_folder and regions.is_file()) or are_those(regions, facets):
        return
    with suppress(InputError):
        earlier = lists.read_directions(regions)
        if left := [str(path) for path in destination.other_files() if are_those(path, earlier)]:
            log.warning("these files are still on an earlier run's facets: %s", listing(left, 64))
