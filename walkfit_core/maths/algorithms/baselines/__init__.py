"""The synchronous methods that the paper compares with. A new one is a file here and a line in BASELINES."""

from walkfit_core.maths.algorithms.algorithm import Algorithm
from walkfit_core.maths.algorithms.baselines.admm import Coca, DAdmm
from walkfit_core.maths.algorithms.baselines.dgd import Dgd
from walkfit_core.maths.algorithms.baselines.extra import Extra
from walkfit_core.maths.algorithms.baselines.network_newton import NetworkNewton

BASELINES: dict[str, Algorithm] = {kind.name: kind() for kind in (DAdmm, Coca, Extra, Dgd, NetworkNewton)}
