"""A laboratory for recursive estimation."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from rlslab import released_names, settings
from rlslab.analysis.residuals import cusum, cusum_squares, recursive_residuals, whiteness
from rlslab.data import Measured, Recording, Samples, Simulation, make_data
from rlslab.data.arrays import from_arrays
from rlslab.data.frame import from_frame
from rlslab.errors import (
    DivergenceError,
    DivergenceWarning,
    InputError,
    ResultWarning,
    RlslabError,
    UncompiledWarning,
    WindupWarning,
)
from rlslab.estimators import (
    APA,
    ELS,
    IVRLS,
    LMS,
    LS,
    NLMS,
    RLS,
    RPEM,
    WRLS,
    Auto,
    Directional,
    Estimator,
    Kalman,
    Lattice,
    Resetting,
    Robust,
    Trace,
    Variable,
    Window,
    load,
    make_estimator,
)
from rlslab.inputs.rows import ArxOrders
from rlslab.metrics.base import Metric, Trial
from rlslab.models.model import Model, load_model
from rlslab.numerics.prior import forgetting, prior_covariance
from rlslab.registry import load_plugin_file, register
from rlslab.result import Result, RunSpec
from rlslab.runner import run

__version__ = "0.2.0"

released_names.install()

# These need scikit-learn, pandas or Hydra, which a plain `import rlslab` should not pay for.
_LAZY = {
    "Comparison": "rlslab.lab.comparison",
    "RecursiveRegressor": "rlslab.sklearn",
    "identify": "rlslab.lab.identify",
    "compare": "rlslab.lab.compare",
    "load_comparison": "rlslab.lab.comparison",
    "plot_forecast": "rlslab.report.plots",
    "load_results": "rlslab.tracking",
    "reproduce": "rlslab.lab.reproduce",
    "run_study": "rlslab.cli.hydra_adapter.studies",
    "stream": "rlslab.streaming.stream",
}

if TYPE_CHECKING:
    from rlslab.cli.hydra_adapter.studies import run_study as run_study
    from rlslab.lab.compare import compare as compare
    from rlslab.lab.comparison import Comparison as Comparison
    from rlslab.lab.comparison import load_comparison as load_comparison
    from rlslab.lab.identify import identify as identify
    from rlslab.lab.reproduce import reproduce as reproduce
    from rlslab.report.plots import plot_forecast as plot_forecast
    from rlslab.sklearn import RecursiveRegressor as RecursiveRegressor
    from rlslab.streaming.stream import stream as stream
    from rlslab.tracking import load_results as load_results

__all__ = [
    "APA",
    "ELS",
    "IVRLS",
    "LMS",
    "LS",
    "NLMS",
    "RLS",
    "RPEM",
    "WRLS",
    "ArxOrders",
    "Auto",
    "Directional",
    "DivergenceError",
    "DivergenceWarning",
    "Estimator",
    "InputError",
    "Kalman",
    "Lattice",
    "Measured",
    "Metric",
    "Model",
    "Recording",
    "Resetting",
    "Result",
    "ResultWarning",
    "RlslabError",
    "Robust",
    "RunSpec",
    "Samples",
    "Simulation",
    "Trace",
    "Trial",
    "UncompiledWarning",
    "Variable",
    "Window",
    "WindupWarning",
    "cusum",
    "cusum_squares",
    "forgetting",
    "from_arrays",
    "from_frame",
    "load",
    "load_model",
    "load_plugin_file",
    "make_data",
    "make_estimator",
    "prior_covariance",
    "recursive_residuals",
    "register",
    "run",
    "settings",
    "whiteness",
]


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'rlslab' has no attribute '{name}'")
    return getattr(import_module(_LAZY[name]), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *_LAZY})
