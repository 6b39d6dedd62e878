import subprocess
import sys

KERNEL = """
from common.kernels.jit import kernel
from constants import FACTOR

@kernel
def scaled(x):
    return FACTOR * x
"""


def test_a_cached_kernel_sees_a_constant_change_in_another_file(tmp_path, checkout_environment):
    (tmp_path / "kernels.py").write_text(KERNEL)
    for factor in (2, 30):
        (tmp_path / "constants.py").write_text(f"FACTOR = {factor}")
        command = [sys.executable, "-c", "import kernels; print(kernels.scaled(1))"]
        assert int(subprocess.check_output(command, cwd=tmp_path, env=checkout_environment)) == factor
