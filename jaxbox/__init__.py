"""Bound-constrained minimisation in JAX, from gradients alone."""

from jaxbox._astr1b import astr1b
from jaxbox._box import criticality
from jaxbox._curvature import custom_curvature, exact_curvature, lbfgs_curvature
from jaxbox._keep_in_box import keep_in_box
from jaxbox._krylov import krylov_step
from jaxbox._minimize import minimize
from jaxbox._multistart import multistart
from jaxbox._part import Part
from jaxbox._quasi_newton import quasi_newton
from jaxbox._result import Result, Status
from jaxbox._scipy import scipy_method
from jaxbox._steps import cauchy_step, custom_step
from jaxbox._trinf import trinf
from jaxbox._weights import adagrad_weights, diminishing_weights

__all__ = [
    "Part",
    "Result",
    "Status",
    "adagrad_weights",
    "astr1b",
    "cauchy_step",
    "criticality",
    "custom_curvature",
    "custom_step",
    "diminishing_weights",
    "exact_curvature",
    "keep_in_box",
    "krylov_step",
    "lbfgs_curvature",
    "minimize",
    "multistart",
    "quasi_newton",
    "scipy_method",
    "trinf",
]
