"""The estimator contract, and the built-in estimators, which register as they are imported."""

from rlslab.estimators.apa import APA
from rlslab.estimators.auto import Auto
from rlslab.estimators.base import Estimator, load, make_estimator
from rlslab.estimators.directional import Directional
from rlslab.estimators.els import ELS
from rlslab.estimators.ivrls import IVRLS
from rlslab.estimators.kalman import Kalman
from rlslab.estimators.lattice import Lattice
from rlslab.estimators.lms import LMS
from rlslab.estimators.ls import LS
from rlslab.estimators.nlms import NLMS
from rlslab.estimators.resetting import Resetting
from rlslab.estimators.rls import RLS
from rlslab.estimators.robust import Robust
from rlslab.estimators.rpem import RPEM
from rlslab.estimators.variable import Variable
from rlslab.estimators.window import Window
from rlslab.estimators.wrls import WRLS
from rlslab.runtime.trace import Trace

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
    "Auto",
    "Directional",
    "Estimator",
    "Kalman",
    "Lattice",
    "Resetting",
    "Robust",
    "Trace",
    "Variable",
    "Window",
    "load",
    "make_estimator",
]
