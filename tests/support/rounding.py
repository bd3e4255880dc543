"""Has NumPy and BLAS round alike on all x86 processors. Import it before either is loaded.

A round chooses each probe by the readings before it, so a last digit changes its whole course.
With the kernels of each processor, a seeded test would draw another sample on each machine.
"""

import os
from pathlib import Path

_CPU = Path("/proc/cpuinfo")
_FLAGS = _CPU.read_text().split() if _CPU.exists() else []
if "avx2" in _FLAGS:
    os.environ.setdefault("OPENBLAS_CORETYPE", "Haswell")
if "avx512f" in _FLAGS:
    os.environ.setdefault("NPY_DISABLE_CPU_FEATURES", "X86_V4 AVX512_ICL AVX512_SPR")
