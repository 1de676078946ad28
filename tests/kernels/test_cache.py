import os
import subprocess
import sys

from support import ROOF_TRUSS

import relia_dask as rd
from relia_dask.kernels import fused, machine


def test_new_formulas_and_parameters_compile_nothing():
    rd.run(rd.Study(**ROOF_TRUSS, analyses={"mc": {"method": "monte_carlo", "samples": 1000}}))
    before = [len(kernel.signatures) for kernel in (fused.sift, machine.evaluate)]
    swept = ROOF_TRUSS | {"limit_states": {"g": "tanh(k) - q/3e4"}, "sweep": {"k": [1, 2, 3]}}
    rd.run(rd.Study(**swept, analyses={"mc": {"method": "monte_carlo", "samples": 1000}}))
    assert [len(kernel.signatures) for kernel in (fused.sift, machine.evaluate)] == before


def test_kernels_are_cached_outside_the_installation_and_work_with_nowhere_to_write(tmp_path):
    script = (
        "import sys, numpy as np, numba.core.caching as caching\n"
        "if sys.argv[1:]:\n"  # Permissions do not stop root, so every place is made to refuse.
        "    caching._CacheLocator.ensure_cache_path = lambda self: open('/', 'w')\n"
        "from relia_dask.kernels.transform import correlate\n"
        "z = np.ones((2, 1)); correlate(np.array([[1, 0], [0.6, 0.8]]), z, 0, 1)\n"
        "print(z[1, 0], sum(correlate.stats.cache_hits.values()))"
    )

    def run(*arguments):
        env = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path)}
        return subprocess.check_output([sys.executable, "-c", script, *arguments], env=env, text=True).split()

    assert [run(), run(), run("read-only")] == [["1.4", "0"], ["1.4", "1"], ["1.4", "0"]]
    assert list(tmp_path.rglob("*.nbc"))
