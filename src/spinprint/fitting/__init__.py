"""Fitting signals and scans with a dictionary."""

from spinprint.fitting.prediction import predict
from spinprint.fitting.scan import check_scan, fit_scan
from spinprint.fitting.spec import FitSpec, Subject
from spinprint.fitting.voxels import fit

__all__ = ["FitSpec", "Subject", "check_scan", "fit", "fit_scan", "predict"]
