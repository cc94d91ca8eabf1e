"""CHOLMOD's Cholesky factorisation, as a yardstick for ours."""

import contextlib
import ctypes
import ctypes.util
import time
from ctypes import POINTER, byref, c_double, c_int, c_size_t, c_void_p
from typing import NamedTuple

import numpy as np
import scipy.sparse

_ORDERINGS = ("given", "AMD", "METIS", "NESDIS")  # the first of CHOLMOD's built-in methods
_SUPERNODAL = 2


class CholmodMissing(RuntimeError):
    """No usable libcholmod is installed."""


class Timing(NamedTuple):
    analysis_seconds: float
    factor_seconds: float
    flops: float
    nonzeros: int
    ordering: str


def _fields(kind: type, names: str) -> list[tuple[str, type]]:
    return [(name, kind) for name in names.split()]


class _Common(ctypes.Structure):
    _fields_ = [
        *_fields(c_double, "dbound grow0 grow1"),
        *_fields(c_size_t, "grow2 maxrank"),
        ("supernodal_switch", c_double),
        ("supernodal", c_int),
        ("final", c_int * 6),
        ("zrelax", c_double * 3),
        ("nrelax", c_size_t * 3),
        ("preferences", c_int * 4),
        *_fields(c_int, "print precise try_catch"),
        ("error_handler", c_void_p),
        *_fields(c_int, "nmethods current selected"),
        ("rest", c_double * 2048),  # room for the fields that differ between versions
    ]


class _Sparse(ctypes.Structure):
    _fields_ = [
        *_fields(c_size_t, "nrow ncol nzmax"),
        *_fields(c_void_p, "p i nz x z"),
        *_fields(c_int, "stype itype xtype dtype sorted packed"),
    ]


class _Dense(ctypes.Structure):
    _fields_ = [
        *_fields(c_size_t, "nrow ncol nzmax d"),
        *_fields(POINTER(c_double), "x z"),
        *_fields(c_int, "xtype dtype"),
    ]


class _Factor(ctypes.Structure):
    _fields_ = [*_fields(c_size_t, "n minor"), *_fields(POINTER(c_int), "perm column_counts")]


def _load() -> ctypes.CDLL:
    name = ctypes.util.find_library("cholmod")
    if name is None:
        raise CholmodMissing("CHOLMOD is not installed. On Debian: apt install libsuitesparse-dev")
    library = ctypes.CDLL(name)
    library.cholmod_analyze.restype = POINTER(_Factor)
    library.cholmod_solve.restype = POINTER(_Dense)
    return library


class Cholesky:
    """CHOLMOD's analysis of a symmetric positive definite matrix, given by its upper triangle.

    With `least_fill` the factor is supernodal, in the best ordering of AMD, METIS and NESDIS.
    Otherwise CHOLMOD makes its own choices.
    """

    def __init__(self, upper: scipy.sparse.csc_array, least_fill: bool = False) -> None:
        self.library, self.common, n = _load(), _Common(), upper.shape[0]
        self.pattern = upper.indptr.astype(np.int32), upper.indices.astype(np.int32)
        self.matrix = matrix = _Sparse(n, n, upper.nnz, *(x.ctypes.data for x in self.pattern))
        matrix.x = upper.data.ctypes.data
        matrix.stype = matrix.xtype = matrix.sorted = matrix.packed = 1  # upper triangle, real
        common = self.common
        self.library.cholmod_start(byref(common))
        # The documented defaults show whether the fields are where we take them to be.
        if (common.supernodal_switch, list(common.nrelax), common.print) != (40, [4, 16, 48], 3):
            raise CholmodMissing("this version of CHOLMOD lays out its settings in an unknown way")
        common.print = 0
        if least_fill:
            common.supernodal, common.nmethods = _SUPERNODAL, len(_ORDERINGS)
        self.factor = self.library.cholmod_analyze(byref(matrix), byref(common))
        if not self.factor:
            raise RuntimeError("CHOLMOD could not analyse the matrix")

    def factorise(self, values: np.ndarray) -> None:
        """Factor the matrix that has these float64 values in the pattern."""
        self.matrix.x = values.ctypes.data
        if not self.library.cholmod_factorize(byref(self.matrix), self.factor, byref(self.common)):
            raise RuntimeError("CHOLMOD could not factorise the matrix")
        if self.factor.contents.minor < self.matrix.nrow:
            raise ValueError("the matrix is not positive definite")

    def solve(self, right: np.ndarray) -> np.ndarray:
        right, n = np.ascontiguousarray(right, np.float64), self.matrix.nrow
        dense = _Dense(n, 1, n, n, right.ctypes.data_as(POINTER(c_double)), None, 1, 0)
        found = self.library.cholmod_solve(0, self.factor, byref(dense), byref(self.common))
        if not found:
            raise RuntimeError("CHOLMOD could not solve the system")
        solution = np.ctypeslib.as_array(found.contents.x, (n,)).copy()
        self.library.cholmod_free_dense(byref(found), byref(self.common))
        return solution

    def close(self) -> None:
        self.library.cholmod_free_factor(byref(self.factor), byref(self.common))
        self.library.cholmod_finish(byref(self.common))


def time_factorisation(
    matrix: scipy.sparse.sparray, repeats: int = 3, threads: int | None = None
) -> Timing:
    """The best of `repeats` numeric factorisations of a symmetric positive definite matrix.

    The ordering is the one of AMD, METIS and NESDIS with the least fill. A Laplacian must be
    grounded first. `threads` sets the threads of CHOLMOD's OpenBLAS, from this call on.
    """
    library = _load()
    if threads is not None:
        if not hasattr(library, "openblas_set_num_threads"):
            raise CholmodMissing("CHOLMOD's BLAS is not OpenBLAS: apt install libopenblas0")
        library.openblas_set_num_threads(threads)
    upper = scipy.sparse.triu(matrix, format="csc").astype(np.float64)
    upper.sum_duplicates()
    start = time.perf_counter()
    with contextlib.closing(Cholesky(upper, least_fill=True)) as cholesky:
        analysis, times = time.perf_counter() - start, []
        for _ in range(repeats + 1):  # one more, as the first also allocates the factor
            start = time.perf_counter()
            cholesky.factorise(upper.data)
            times.append(time.perf_counter() - start)
        columns = cholesky.factor.contents.column_counts
        counts = np.ctypeslib.as_array(columns, upper.shape[:1]).astype(np.float64)
        flops, nonzeros = float(counts @ counts), int(counts.sum())
        return Timing(analysis, min(times), flops, nonzeros, _ORDERINGS[cholesky.common.selected])
