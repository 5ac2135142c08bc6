"""SciPy's functions. SciPy is imported at the first call of one, and so never in a cached run."""

from typing import TYPE_CHECKING

from .lazy import imported_at_first_call

dgetrf = imported_at_first_call("scipy.linalg.lapack", "dgetrf")  # it has no declared type

if TYPE_CHECKING:
    from scipy.linalg import eigh, helmert, lu_solve
    from scipy.sparse import csc_array
    from scipy.special import (
        bdtr,
        betainc,
        betaincc,
        chdtrc,
        expit,
        fdtrc,
        gammaincinv,
        log_expit,
        log_softmax,
        logit,
        ndtr,
        ndtri,
        softmax,
        stdtridf,
        stdtrit,
        xlogy,
    )
else:
    eigh = imported_at_first_call("scipy.linalg", "eigh")
    helmert = imported_at_first_call("scipy.linalg", "helmert")
    lu_solve = imported_at_first_call("scipy.linalg", "lu_solve")
    csc_array = imported_at_first_call("scipy.sparse", "csc_array")
    bdtr = imported_at_first_call("scipy.special", "bdtr")
    betainc = imported_at_first_call("scipy.special", "betainc")
    betaincc = imported_at_first_call("scipy.special", "betaincc")
    chdtrc = imported_at_first_call("scipy.special", "chdtrc")
    expit = imported_at_first_call("scipy.special", "expit")
    fdtrc = imported_at_first_call("scipy.special", "fdtrc")
    gammaincinv = imported_at_first_call("scipy.special", "gammaincinv")
    log_expit = imported_at_first_call("scipy.special", "log_expit")
    log_softmax = imported_at_first_call("scipy.special", "log_softmax")
    logit = imported_at_first_call("scipy.special", "logit")
    ndtr = imported_at_first_call("scipy.special", "ndtr")
    ndtri = imported_at_first_call("scipy.special", "ndtri")
    softmax = imported_at_first_call("scipy.special", "softmax")
    stdtridf = imported_at_first_call("scipy.special", "stdtridf")
    stdtrit = imported_at_first_call("scipy.special", "stdtrit")
    xlogy = imported_at_first_call("scipy.special", "xlogy")
