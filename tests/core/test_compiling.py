import os
import subprocess
import sys

SCRIPT = """
import rlslab, rlslab.kernels
rlslab.kernels.on_compile(lambda name, seconds: print(name, seconds is not None))
print(rlslab.NLMS(mu=1, eps=1e-300).run([[2]], [6]).theta[0, 0])
"""


def output(script, cache):
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(cache)}
    command = [sys.executable, "-c", script]
    return subprocess.check_output(command, text=True, env=environment).splitlines()


def test_compiling_is_announced_and_paid_once_and_again_after_damage(tmp_path):
    assert output(SCRIPT, tmp_path) == ["nlms False", "nlms True", "3.0"]
    assert output(SCRIPT, tmp_path) == ["3.0"]
    for path in tmp_path.rglob("*.nb?"):
        path.write_bytes(path.read_bytes()[:20])
    assert output(SCRIPT, tmp_path) == ["nlms False", "nlms True", "3.0"]


def test_it_works_with_nowhere_to_keep_a_cache(tmp_path):
    # File modes do not stop root, so the refusal is made where Numba tries each folder.
    read_only = """
from numba.core import caching
def refuse(self): raise PermissionError
caching._CacheLocator.ensure_cache_path = refuse
"""
    assert output(read_only + SCRIPT, tmp_path) == ["nlms False", "nlms True", "3.0"]
