"""S2MPJ's small unconstrained problems (Gratton and Toint, BSD-3), each in a random box.

They are NumPy functions. The rule for ending a run was tuned on one half, and judged on the other.
"""

import functools
import zlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from benchmarks.problems.cutest import s2mpj_class

_NAMES = """
ALLINITU ARGTRIGLS ARWHEAD BARD BDQRTIC BEALE BIGGS6 BOX3 BRKMCC BROWNAL BROWNBS BROWNDEN
BROYDN3DLS BRYBND CHNROSNB CLIFF CLUSTERLS COOLHANSLS COSINE CRAGGLVY CUBE CURLY10 CURLY20
CYCLIC3LS CYCLOOCFLS DENSCHNA DENSCHNC DENSCHND DENSCHNE DEVGLA1 DEVGLA2 DIXMAANB DIXMAANF
DIXMAANK DIXMAANP DIXON3DQ DQRTIC EDENSCH EG2 EIGENALS EIGENBLS ELATVIDU ENGVAL1 ENGVAL2 ERRINROS
EXPFIT EXTROSNB FLETCHCR FMINSRF2 FMINSURF FREUROTH GAUSSIAN GENHUMPS GENROSE GROWTHLS HAIRY
HATFLDD HATFLDE HEART8LS HELIX HILBERTB HIMMELBF HIMMELBG HUMPS INTEQNELS JENSMP JUDGE KOWOSB
LIARWHD LSC1LS MANCINO MEXHAT MODBEALE MOREBV MSQRTALS MSQRTBLS NCB20 NCB20B NONCVXU2 NONDIA
NONDQUAR OSBORNEB PALMER1D PALMER5C PENALTY1 PENALTY2 POWELLSG QING SCHMVETT SINEVAL SINQUAD
SPARSINE TOINTGOR TOINTPSP TOINTQOR VAREIGVL VARDIM WATSON
""".split()  # noqa: SIM905
TUNED, HELD_OUT = _NAMES[::2], _NAMES[1::2]


class Boxed(NamedTuple):
    name: str
    value_and_grad: Callable[[np.ndarray], tuple[float, np.ndarray]]
    hessian: Callable[[np.ndarray], np.ndarray]
    x0: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


@functools.cache
def load(name: str) -> Boxed:
    """Half of the sides are open. The others lie 0.3 to 3 times 1 + |x0| from the start."""
    source, rng = s2mpj_class(name)(), np.random.default_rng(zlib.crc32(name.encode()))
    x0 = source.x0.ravel().astype(float)
    gaps = (1 + np.abs(x0)) * 10 ** rng.uniform(-0.5, 0.5, (2, x0.size))
    below, above = np.where(rng.random(gaps.shape) < 0.5, np.inf, gaps)

    def value_and_grad(x: np.ndarray) -> tuple[float, np.ndarray]:
        with np.errstate(all="ignore"):
            value, gradient = source.fgx(x[:, None])
        return float(np.asarray(value).item()), np.ravel(gradient).astype(float)

    hessian = lambda x: source.fgHx(x[:, None])[2].toarray()
    return Boxed(name, value_and_grad, hessian, x0, x0 - below, x0 + above)
