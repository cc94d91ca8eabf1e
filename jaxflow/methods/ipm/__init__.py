"""Interior point methods: Mehrotra's step, the exact method on it, and the float64 iteration."""

from ._costs import Power, Quadratic
from ._curve import Curve, trace_curve
from ._forced import centred
from ._predictor_corrector import PredictorCorrector
from ._verdict import Centre, find_centre

__all__ = [
    "Centre",
    "Curve",
    "Power",
    "PredictorCorrector",
    "Quadratic",
    "centred",
    "find_centre",
    "trace_curve",
]
