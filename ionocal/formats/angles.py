"""Right ascensions and declinations, in the notations that astronomers write."""

import math
import re

from ionocal.formats.text import parse_number, plain_signs

DEGREES_PER_UNIT = {"deg": 1.0, "rad": 180 / math.pi, "hour": 15.0}
_SUFFIXES = {
    "deg": "deg",
    "rad": "rad",  # before "d", which it ends in
    "d": "deg",
    "°": "deg",
    "º": "deg",
    "r": "rad",
    "h": "hour",
}
_FRACTION = r"\d+(?:[.,]\d*)?"
_SEXAGESIMAL = re.compile(
    rf"([+-]?)\s*(\d+)(\s*[:hd°º]\s*|\s+)({_FRACTION})"
    rf"(?:(?:\s*[:m'\u2032\u2019]\s*|\s+)({_FRACTION})\s*(?:s|\"|''|\u2033|\u201d)?|\s*[m'\u2032\u2019])?",
    re.ASCII,
)
_DOTTED = re.compile(r"([+-]?)(\d+)(\.)(\d\d?)\.(\d\d?(?:\.\d*)?)", re.ASCII)


def parse_position(
    ra: str, dec: str, units: tuple[str, str] = ("deg", "deg")
) -> tuple[float, float]:
    """Return a position in radians, or raise ValueError. `units` are those of bare numbers."""
    ra_deg = _degrees(ra, units[0], hours=True)
    dec_deg = _degrees(dec, units[1], hours=False)
    if abs(ra_deg) > 360 + 1e-6:
        raise ValueError(f"RA {ra!r} is beyond 360 degrees or 24 hours")
    if abs(dec_deg) > 90 + 1e-6:
        raise ValueError(f"declination {dec!r} is beyond 90 degrees")
    return math.radians(ra_deg % 360), math.radians(max(-90, min(90, dec_deg)))


def format_position(ra_rad: float, dec_rad: float) -> tuple[str, str]:
    """Return RA as h:m:s and declination as d.m.s, which DP3 and LSMTool read alike."""

    def sexagesimal(value: float, mark: str) -> str:
        minutes, microseconds = divmod(round(abs(value) * 3600e6), 60_000_000)
        return f"{minutes // 60:02d}{mark}{minutes % 60:02d}{mark}{microseconds / 1e6:09.6f}"

    hours = math.degrees(ra_rad) % 360 / 15
    sign = "-" if dec_rad < 0 else "+"
    return sexagesimal(hours, ":"), sign + sexagesimal(math.degrees(dec_rad), ".")


def _degrees(text: str, unit: str, hours: bool) -> float:
    plain = plain_signs(text).lower()
    if parts := _SEXAGESIMAL.fullmatch(plain) or _DOTTED.fullmatch(plain):
        sign, whole, mark, minutes, seconds = parts.groups()
        mark = mark.strip()
        minute = parse_number(minutes)
        second = parse_number(seconds or "0")
        if minute >= 60 or second > 60 or (seconds and not minutes.isdigit()):
            raise ValueError(f"{text[:60]!r} has impossible minutes or seconds")
        if mark == "h" and not hours:
            raise ValueError(f"declination {text!r} is in hours")
        size = (float(whole) + minute / 60 + second / 3600) * (15 if hours and mark in ":h" else 1)
        return -size if sign == "-" else size
    for suffix, named in _SUFFIXES.items():
        if plain.endswith(suffix) and (hours or named != "hour"):
            plain = plain.removesuffix(suffix)
            unit = named
            break
    try:
        return parse_number(plain) * DEGREES_PER_UNIT[unit]
    except ValueError:
        raise ValueError(f"{text[:60]!r} is not an angle") from None
