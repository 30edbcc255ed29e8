"""Numba set-up, and the elementary functions in a form that its loops can vectorise."""

import ast
import hashlib
import math
import os
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, cast

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic, overload

from ionocal.solutions import Floats, Indices, Mask

# Regrouping sums is left out of fast-math: it would cost small results their digits.
_OPTIONS: Any = {
    "nogil": True,
    "fastmath": {"contract", "nnan", "ninf", "nsz"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}
_LINE_BYTES = 64
_SINC_SERIES = tuple(np.float32((-1) ** n / math.factorial(2 * n + 1)) for n in range(7, -1, -1))
# Of (1 - x)^(-2/3).
_BINOMIAL_SERIES = tuple(
    np.float32(math.gamma(n + 2 / 3) / math.gamma(2 / 3) / math.factorial(n))
    for n in range(6, -1, -1)
)

_INLINED = _OPTIONS | {"forceinline": True, "no_cpython_wrapper": True}
inlined = numba.njit(**_INLINED)
# A sum along an array can only be vectorised by regrouping it.
_regrouped = numba.njit(**_INLINED | {"fastmath": True})


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use; cache beside the source, in the user's cache or in a private one."""
    # Numba checks only the function's own file, but names its cache after the function.
    function.__qualname__ += f"_{_source_digest(Path(function.__code__.co_filename))}"
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # neither the install nor the home directory is writable
        folder = _private_cache()
        vars(numba.config)["CACHE_DIR"] = str(folder or "")
        return numba.njit(cache=folder is not None, **_OPTIONS)(function)


@cache
def _source_digest(path: Path) -> str:
    """Digest a module and all that it imports from this package, as any may be inlined."""
    found = [path]
    for module in found:
        found += [file for file in _imported_files(module) if file not in found]
    return hashlib.sha256(b"".join(module.read_bytes() for module in found)).hexdigest()[:12]


@cache
def _imported_files(module: Path) -> list[Path]:
    files = []
    for node in ast.parse(module.read_bytes()).body:
        if isinstance(node, ast.ImportFrom) and node.module and "ionocal" in node.module:
            stem = Path(__file__).parents[2].joinpath(*node.module.split("."))
            files += [stem, *(stem / each.name for each in node.names)]
    return [file for file in (each.with_suffix(".py") for each in files) if file.is_file()]


def _private_cache() -> Path | None:
    try:
        folder = Path(tempfile.gettempdir(), f"ionocal-cache-{os.getuid()}")
        folder.mkdir(mode=0o700, exist_ok=True)
    except OSError:
        return None
    # The cache holds code, so nobody else may be able to write to it.
    status = folder.lstat()
    return folder if status.st_uid == os.getuid() and not status.st_mode & 0o077 else None


@cast(Any, intrinsic)
def _power_of_half(_context: Any, kind: Any) -> Any:
    """2^-n for a whole number n held in a float, written straight into the exponent's bits."""
    bias, fraction_bits = (127, 23) if kind.bitwidth == 32 else (1023, 52)

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        short, bits = ir.IntType(32), ir.IntType(kind.bitwidth)
        exponent = builder.zext(builder.sub(short(bias), builder.fptosi(arguments[0], short)), bits)
        return builder.bitcast(builder.shl(exponent, bits(fraction_bits)), arguments[0].type)

    return kind(kind), generate


@cast(Any, intrinsic)
def use_wide_vectors(_context: Any) -> Any:
    """Let the calling function use vectors of 512 bits; LLVM stops at 256 unless it is asked."""

    def generate(context: Any, builder: Any, _signature: Any, _arguments: Any) -> Any:
        set.add(builder.function.attributes, '"prefer-vector-width"="512"')
        return context.get_dummy_value()

    return numba.types.none(), generate


@inlined
def aligned_zeros(rows: int, columns: int, kind: Any) -> Floats:
    """Starting on a cache line. A wide vector that straddles two lines takes twice as long."""
    room = np.zeros(rows * columns + _LINE_BYTES, kind)
    skip = np.int64(_LINE_BYTES - np.int64(room.ctypes.data) % _LINE_BYTES) // room.itemsize
    return room[skip : skip + rows * columns].reshape(rows, columns)


@inlined
def polynomial(terms: tuple[Any, ...], x: float) -> float:
    """Evaluate a polynomial whose coefficients start with the highest power."""
    value = terms[0] * x + terms[1]
    for term in terms[2:]:
        value = value * x + term
    return value


def decay(x: float) -> tuple[float, float]:
    """exp(-x) and 1 - exp(-x), for x above -80. Compiled code gets the version below."""
    return math.exp(-x), -math.expm1(-x)


@overload(decay, jit_options=_OPTIONS | {"forceinline": True}, strict=False)
def _vectorisable_decay(x: Any) -> Any:
    kind: Any = np.float32 if x.bitwidth == 32 else np.float64
    degree = 6 if x.bitwidth == 32 else 10
    series = tuple(kind(1 / math.factorial(n)) for n in range(degree, 0, -1))
    most, half, one, log_two, per_log_two = map(kind, (50, 0.5, 1, math.log(2), 1 / math.log(2)))

    def implementation(x: Any) -> Any:
        capped = min(x, most)
        halvings = np.floor(capped * per_log_two + half)
        rest = halvings * log_two - capped
        power = _power_of_half(halvings)
        excess = power * rest * polynomial(series, rest)
        return power + excess, (one - power) - excess

    return implementation


@inlined
def per_cube_root_squared(x: float) -> float:
    """x^(-2/3), to 1e-7. Dividing the bits of x by minus three gives x^(-1/3) to 3.5%."""
    bits = np.float32(np.float32(x).view(np.int32))
    bits = np.float32(0x54A21D2A) - bits * np.float32(1 / 3)
    guess = type(x)(np.int32(bits).view(np.float32))
    square = guess * guess
    return square * polynomial(_BINOMIAL_SERIES, np.float32(1) - x * guess * square)


@inlined
def sine_of_turns(turns: float) -> np.float32:
    """sin(2 pi turns), to 2e-6. Whole turns go first, so that single precision will do."""
    x = np.float32(turns - np.rint(turns)) * np.float32(2 * math.pi)
    return x * polynomial(_SINC_SERIES, x * x)


@_regrouped
def dot(a: Floats, b: Floats) -> Any:
    found = a.dtype.type(0)
    for i in range(len(a)):
        found += a[i] * b[i]
    return found


@_regrouped
def total(a: Floats) -> Any:
    found = a.dtype.type(0)
    for i in range(len(a)):
        found += a[i]
    return found


@compiled
def median(values: Floats, among: Mask) -> float:
    """Return the median of a few marked values. NumPy's own takes seconds to compile."""
    ordered, count = np.empty(len(values)), 0
    for index in range(len(values)):
        if among[index]:
            place, count = count, count + 1
            while place and ordered[place - 1] > values[index]:
                ordered[place], place = ordered[place - 1], place - 1
            ordered[place] = values[index]
    return (ordered[(count - 1) // 2] + ordered[count // 2]) / 2


@compiled
def mirror(matrices: Floats) -> None:
    """Copy the lower triangle of each matrix into its upper one."""
    size = matrices.shape[1]
    for matrix in matrices:
        for start in range(0, size, 16):
            for j in range(start, size):
                for i in range(start, min(start + 16, j)):
                    matrix[i, j] = matrix[j, i]


@compiled
def contract(
    lower: Floats, factors: Floats, rows: Indices, other: Floats, vectors: Floats, images: Floats
) -> float:
    """Return the sum of D * other, and add vectors @ D to `images`, in one pass over D.

    D is the symmetric matrix whose lower triangle is that of lower * factors[rows].
    """
    found, line = 0.0, np.empty(len(lower))
    for i in range(len(lower)):
        row, factor = lower[i], factors[rows[i]]
        for j in range(i + 1):
            line[j] = row[j] * factor[j]
        line[i] /= 2
        found += 2 * dot(line[: i + 1], other[i])
        for number in range(len(vectors)):
            image, own = images[number], vectors[number, i]
            image[i] += dot(line[: i + 1], vectors[number])
            for j in range(i + 1):
                image[j] += own * line[j]
    return found
