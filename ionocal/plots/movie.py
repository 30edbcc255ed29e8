"""The screens through the night. Frames go to the file one by one, so a night fits in memory."""

import shutil
import subprocess
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import chain
from pathlib import Path

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from PIL import GifImagePlugin, Image

from ionocal.errors import InputError, IonocalError
from ionocal.formats.output import replacing
from ionocal.physics import sky
from ionocal.plots import canvas
from ionocal.solutions import Floats

_FRAMES_PER_S = 10


def check_format(path: Path) -> None:
    if path.suffix.lower() not in (".gif", ".mp4"):
        raise InputError(f"{path}: a movie is a .gif or an .mp4; name one of those")
    if path.suffix.lower() == ".mp4" and not shutil.which("ffmpeg"):
        raise InputError(f"{path}: an MP4 needs ffmpeg on the path; install it, or name a .gif")


def frames(
    screens: Iterable[tuple[str, Floats]],
    grid_rad: Floats,
    calibrators_rad: Floats,
    titles: Sequence[str],
    limits_mtecu: Floats,
) -> Iterator[Image.Image]:
    """Draw frames from each slot's caption and its (station, point) screens on a square grid."""
    columns = min(len(titles), 2)
    side = round(len(grid_rad) ** 0.5)
    centre = sky.field_centre(calibrators_rad)
    rows = -(-len(titles) // columns)
    figure, panels = canvas.panels(rows, columns, (4.8 * columns, 4 * rows + 0.4))
    figure.set_dpi(80)
    drawing = FigureCanvasAgg(figure)
    meshes = []
    east, north = canvas.offsets_deg(grid_rad, centre).reshape(2, side, side)
    for panel, title, limit in zip(panels.ravel(), titles, limits_mtecu, strict=False):
        meshes.append(
            panel.pcolormesh(east, north, 0 * east, cmap=canvas.DIVERGING, vmin=-limit, vmax=limit)
        )
        figure.colorbar(meshes[-1], label="ΔTEC (mTECU)")
        panel.plot(*canvas.offsets_deg(calibrators_rad, centre), "k+", markersize=4)
        panel.set_title(canvas.literal(title))
        canvas.label_sky(panel, centre)
    for unused in panels.ravel()[len(titles) :]:
        unused.remove()
    for caption, values in screens:
        figure.suptitle(canvas.literal(caption))
        for mesh, screen in zip(meshes, values, strict=True):
            mesh.set_array(screen.reshape(side, side))
        drawing.draw()
        figure.set_layout_engine("none")  # it has settled, and is slow
        yield Image.fromarray(np.asarray(drawing.buffer_rgba())).convert("RGB")


def save(images: Iterator[Image.Image], path: Path) -> None:
    first = next(images)
    with replacing(path) as temporary:
        write = _write_gif if path.suffix.lower() == ".gif" else _write_mp4
        write(chain([first], images), first.size, temporary)


def _write_gif(images: Iterable[Image.Image], _size: tuple[int, int], path: Path) -> None:
    """Pillow's own writer holds all frames, so this uses the parts that it is made of."""
    with path.open("wb") as file:
        for index, image in enumerate(images):
            frame = image.quantize(method=Image.Quantize.FASTOCTREE)
            if not index:
                file.writelines(GifImagePlugin.getheader(frame.copy(), info={"loop": 0})[0])
            file.writelines(
                GifImagePlugin.getdata(
                    frame, duration=1000 // _FRAMES_PER_S, include_color_table=True
                )
            )
        file.write(b";")


def _write_mp4(images: Iterable[Image.Image], size: tuple[int, int], path: Path) -> None:
    source = f"-f rawvideo -pix_fmt rgb24 -s {size[0]}x{size[1]} -r {_FRAMES_PER_S} -i -"
    target = "-vf pad=ceil(iw/2)*2:ceil(ih/2)*2 -pix_fmt yuv420p -f mp4"
    command = ["ffmpeg", "-loglevel", "error", *source.split(), *target.split(), f"file:{path}"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stderr=subprocess.PIPE) as encoder:
        assert encoder.stdin
        with suppress(BrokenPipeError):
            for image in images:
                encoder.stdin.write(image.tobytes())
        complaint = encoder.communicate()[1].decode(errors="replace").strip()
    if encoder.returncode:
        raise IonocalError(
            f"ffmpeg failed: {complaint.splitlines()[-1] if complaint else encoder.returncode}"
        )
