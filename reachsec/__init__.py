"""How far can a sensor attack that your detector misses push your system?

Build a `Plant`, a `LuenbergerObserver` and a `Detector`, and ask a `HiddenAttackAnalysis`.
The method starts from C. Murguia and J. Ruths, "On Reachable Sets of Hidden CPS Sensor
Attacks", arXiv:1710.06967, whose numbered results the docstrings cite.
"""

import importlib
from typing import TYPE_CHECKING

from reachsec.analysis.hidden_attack import HiddenAttackAnalysis
from reachsec.design.alarm.design import AlarmDesign
from reachsec.design.gain.redesign import GainDesign, Tradeoff
from reachsec.design.sensors import SensorChoice
from reachsec.detectors.chi_squared import ChiSquaredDetector
from reachsec.detectors.contract import check_detector
from reachsec.detectors.cusum import CusumDetector, SensorCusumDetector
from reachsec.detectors.detector import Detector
from reachsec.detectors.limit_alarm import LimitAlarm
from reachsec.detectors.mewma import MewmaDetector
from reachsec.detectors.response import DetectorResponse
from reachsec.detectors.windowed import WindowedChiSquaredDetector
from reachsec.errors import (
    InfeasibleError,
    ModelError,
    ReachsecError,
    SolverError,
    UnboundedSetError,
)
from reachsec.logs.diagnosis import ResidualDiagnosis
from reachsec.models.controller import Controller
from reachsec.models.observer import LuenbergerObserver
from reachsec.models.plant import Plant
from reachsec.sets.ellipsoids.ellipsoid import Ellipsoid, EllipsoidalBound
from reachsec.sets.reachable_set import ReachableSet
from reachsec.simulation.attack import Attack, AttackStep
from reachsec.simulation.builtin_attacks import (
    BiasAttack,
    HiddenAttack,
    ReplayAttack,
    ZeroAlarmAttack,
)
from reachsec.simulation.response import SimulationResponse
from reachsec.simulation.simulate import simulate
from reachsec.simulation.worst_case import WorstCase
from reachsec.threats.envelope import Envelope
from reachsec.threats.impact import ImpactCurve
from reachsec.threats.probability import Levels
from reachsec.threats.ranking import SensorRanking
from reachsec.threats.safety import SafetyReport

if TYPE_CHECKING:
    from reachsec.design.gain.sdp import RedesignProblem
    from reachsec.sets.ellipsoids.problem import EllipsoidProblem

__version__ = "0.3.0"

__all__ = [
    "AlarmDesign",
    "Attack",
    "AttackStep",
    "BiasAttack",
    "ChiSquaredDetector",
    "Controller",
    "CusumDetector",
    "Detector",
    "DetectorResponse",
    "Ellipsoid",
    "EllipsoidProblem",
    "EllipsoidalBound",
    "Envelope",
    "GainDesign",
    "HiddenAttack",
    "HiddenAttackAnalysis",
    "ImpactCurve",
    "InfeasibleError",
    "Levels",
    "LimitAlarm",
    "LuenbergerObserver",
    "MewmaDetector",
    "ModelError",
    "Plant",
    "ReachableSet",
    "ReachsecError",
    "RedesignProblem",
    "ReplayAttack",
    "ResidualDiagnosis",
    "SafetyReport",
    "SensorChoice",
    "SensorCusumDetector",
    "SensorRanking",
    "SimulationResponse",
    "SolverError",
    "Tradeoff",
    "UnboundedSetError",
    "WindowedChiSquaredDetector",
    "WorstCase",
    "ZeroAlarmAttack",
    "check_detector",
    "simulate",
]

# These import PICOS, which is slow and which nothing else needs, so they load on first use.
_ON_DEMAND = {"EllipsoidProblem": "sets.ellipsoids.problem", "RedesignProblem": "design.gain.sdp"}


def __getattr__(name: str) -> type:
    if name not in _ON_DEMAND:
        raise AttributeError(f"module 'reachsec' has no attribute {name!r}")
    return getattr(importlib.import_module(f"reachsec.{_ON_DEMAND[name]}"), name)
