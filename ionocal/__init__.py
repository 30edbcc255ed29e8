"""Gaussian-process prediction of ionospheric ΔTEC from facet solutions.

The names in `__all__` are the public interface; the modules behind them are private. They load on
first use, so importing this package is quick. Only a fit and the GPflow classes start TensorFlow.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from ionocal.errors import InputError, IonocalError

if TYPE_CHECKING:
    from ionocal.api import (
        fit,
        geodesics,
        gpflow_model,
        predict,
        read_directions,
        read_model,
        read_solutions,
        refine,
        simulate,
        write_model,
        write_prediction,
    )
    from ionocal.fitting.kernel import DTECKernel

__version__ = "0.4.0"
__all__ = [
    "DTECKernel",
    "InputError",
    "IonocalError",
    "fit",
    "geodesics",
    "gpflow_model",
    "predict",
    "read_directions",
    "read_model",
    "read_solutions",
    "refine",
    "simulate",
    "write_model",
    "write_prediction",
]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'ionocal' has no attribute {name!r}")
    module = "fitting.kernel" if name == "DTECKernel" else "api"
    return getattr(import_module(f"ionocal.{module}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
