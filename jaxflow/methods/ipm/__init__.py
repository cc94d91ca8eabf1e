"""Interior point methods: Mehrotra's step, the exact method on it, and the smoothed centre."""

from ._centre import Centre, centred
from ._predictor_corrector import PredictorCorrector
from ._smoothed import find_smoothed

__all__ = ["Centre", "PredictorCorrector", "centred", "find_smoothed"]
