"""The estimator contract, and the built-in estimators, which register as they are imported."""

from rlslab.estimators.auto import Auto as Auto
from rlslab.estimators.base import Estimator as Estimator
from rlslab.estimators.base import load as load
from rlslab.estimators.base import make_estimator as make_estimator
from rlslab.estimators.directional import Directional as Directional
from rlslab.estimators.els import ELS as ELS
from rlslab.estimators.ivrls import IVRLS as IVRLS
from rlslab.estimators.kalman import Kalman as Kalman
from rlslab.estimators.ls import LS as LS
from rlslab.estimators.nlms import NLMS as NLMS
from rlslab.estimators.resetting import Resetting as Resetting
from rlslab.estimators.rls import RLS as RLS
from rlslab.estimators.robust import Robust as Robust
from rlslab.estimators.rpem import RPEM as RPEM
from rlslab.estimators.variable import Variable as Variable
from rlslab.estimators.window import Window as Window
from rlslab.estimators.wrls import WRLS as WRLS
from rlslab.runtime.trace import Trace as Trace
