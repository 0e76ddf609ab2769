"""The synchronous methods that the paper compares with. A new one is a file here and a line in BASELINES."""

from walkfit_core.maths.algorithm import Algorithm
from walkfit_core.maths.baselines.admm import Coca, DAdmm
from walkfit_core.maths.baselines.dgd import Dgd
from walkfit_core.maths.baselines.extra import Extra
from walkfit_core.maths.baselines.network_newton import NetworkNewton

BASELINES: dict[str, Algorithm] = {kind.name: kind() for kind in (DAdmm, Coca, Extra, Dgd, NetworkNewton)}
