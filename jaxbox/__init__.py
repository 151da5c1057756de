"""Bound-constrained minimisation in JAX, from gradients alone."""

from jaxbox._box.geometry import criticality
from jaxbox._driver.reports.result import Result, Status
from jaxbox._formats import pickles as _pickles
from jaxbox._formats.migration import migrate_state
from jaxbox._methods.astr1b import astr1b
from jaxbox._methods.keep_in_box import keep_in_box
from jaxbox._methods.quasi_newton.method import quasi_newton
from jaxbox._methods.trinf import trinf
from jaxbox._parts.curvature import custom_curvature, exact_curvature
from jaxbox._parts.krylov import krylov_step
from jaxbox._parts.lbfgs import lbfgs_curvature
from jaxbox._parts.part import Part
from jaxbox._parts.steps import cauchy_step, custom_step
from jaxbox._parts.weights import adagrad_weights, diminishing_weights
from jaxbox._solvers.constrained.constraint import Constraint
from jaxbox._solvers.covariance import covariance
from jaxbox._solvers.fitting.curve_fit import curve_fit
from jaxbox._solvers.fitting.fit import Fit
from jaxbox._solvers.fitting.likelihood_fit import likelihood_fit
from jaxbox._solvers.least_squares import least_squares
from jaxbox._solvers.minimize import minimize
from jaxbox._solvers.multistart import multistart
from jaxbox._solvers.scipy.method import scipy_method

_pickles.register_modules()

__all__ = [
    "Constraint",
    "Fit",
    "Part",
    "Result",
    "Status",
    "adagrad_weights",
    "astr1b",
    "cauchy_step",
    "covariance",
    "criticality",
    "curve_fit",
    "custom_curvature",
    "custom_step",
    "diminishing_weights",
    "exact_curvature",
    "keep_in_box",
    "krylov_step",
    "lbfgs_curvature",
    "least_squares",
    "likelihood_fit",
    "migrate_state",
    "minimize",
    "multistart",
    "quasi_newton",
    "scipy_method",
    "trinf",
]
