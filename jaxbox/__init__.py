"""Bound-constrained minimisation in JAX, from gradients alone."""

from jaxbox._base.geometry import criticality
from jaxbox._checkpoints import pickles as _pickles
from jaxbox._checkpoints.migration import migrate_state
from jaxbox._fit.covariance import covariance
from jaxbox._fit.curve_fit import curve_fit
from jaxbox._fit.fit import Fit
from jaxbox._fit.likelihood_fit import likelihood_fit
from jaxbox._functions.constraint import Constraint
from jaxbox._loop.messages import Status
from jaxbox._loop.result import Result
from jaxbox._methods.astr1b.cauchy_point import cauchy_step
from jaxbox._methods.astr1b.curvature import custom_curvature, exact_curvature, lbfgs_curvature
from jaxbox._methods.astr1b.method import astr1b
from jaxbox._methods.astr1b.part import Part
from jaxbox._methods.astr1b.step import custom_step, krylov_step
from jaxbox._methods.astr1b.weights import adagrad_weights, diminishing_weights
from jaxbox._methods.constrained.method import constrained
from jaxbox._methods.keep_in_box import keep_in_box
from jaxbox._methods.quasi_newton.method import quasi_newton
from jaxbox._methods.trinf import trinf
from jaxbox._scipy.method import scipy_method
from jaxbox._search.multistart import multistart
from jaxbox._solve.least_squares import least_squares
from jaxbox._solve.minimize import minimize
from jaxbox._solve.root import root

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
    "constrained",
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
    "root",
    "scipy_method",
    "trinf",
]
