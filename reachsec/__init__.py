"""How far can a sensor attack that your detector misses push your system?

Build a `Plant`, a `LuenbergerObserver` and a `Detector`, and ask a `HiddenAttackAnalysis`.
The method starts from C. Murguia and J. Ruths, "On Reachable Sets of Hidden CPS Sensor
Attacks", arXiv:1710.06967, whose numbered results the docstrings cite.
"""

from reachsec.analysis.choice import SensorChoice
from reachsec.analysis.front import HiddenAttackAnalysis
from reachsec.analysis.redesign.designs import GainDesign, Tradeoff
from reachsec.detectors.base import Detector
from reachsec.detectors.chi_squared import ChiSquaredDetector
from reachsec.detectors.contract import check_detector
from reachsec.detectors.cusum import CusumDetector
from reachsec.detectors.mewma import MewmaDetector
from reachsec.detectors.response import DetectorResponse
from reachsec.detectors.sensor_cusum import SensorCusumDetector
from reachsec.detectors.windowed import WindowedChiSquaredDetector
from reachsec.errors import (
    InfeasibleError,
    ModelError,
    ReachsecError,
    SolverError,
    UnboundedSetError,
)
from reachsec.models.controller import Controller
from reachsec.models.diagnosis import ResidualDiagnosis
from reachsec.models.observer import LuenbergerObserver
from reachsec.models.plant import Plant
from reachsec.sets.ellipsoid import Ellipsoid, EllipsoidalBound
from reachsec.sets.reachable import ReachableSet
from reachsec.simulation.attack import Attack, AttackStep
from reachsec.simulation.covert import HiddenAttack, ZeroAlarmAttack
from reachsec.simulation.naive import BiasAttack, ReplayAttack
from reachsec.simulation.response import SimulationResponse
from reachsec.simulation.simulate import simulate
from reachsec.simulation.worst_case import WorstCase
from reachsec.threats.envelope import Envelope
from reachsec.threats.impact import ImpactCurve
from reachsec.threats.levels import Levels
from reachsec.threats.ranking import SensorRanking
from reachsec.threats.safety import SafetyReport

__version__ = "0.2.0"

__all__ = [
    "Attack",
    "AttackStep",
    "BiasAttack",
    "ChiSquaredDetector",
    "Controller",
    "CusumDetector",
    "Detector",
    "DetectorResponse",
    "Ellipsoid",
    "EllipsoidalBound",
    "Envelope",
    "GainDesign",
    "HiddenAttack",
    "HiddenAttackAnalysis",
    "ImpactCurve",
    "InfeasibleError",
    "Levels",
    "LuenbergerObserver",
    "MewmaDetector",
    "ModelError",
    "Plant",
    "ReachableSet",
    "ReachsecError",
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
