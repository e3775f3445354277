import os
import subprocess
import sys
import textwrap

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=150, suppress_health_check=list(HealthCheck)
)
settings.register_profile("thorough", settings.get_profile("seeded"), max_examples=5000)
settings.load_profile(os.environ.get("FJLT_TEST_PROFILE", "seeded"))


@pytest.fixture
def python(tmp_path):
    """Runs code in a Python of its own, where a crash or a hang fails one test only, and gives its output."""

    def run(code, *arguments, deadline=120, **environment):
        command = [sys.executable, "-X", "faulthandler", "-c", textwrap.dedent(code), *map(str, arguments)]
        result = subprocess.run(
            command,
            cwd=tmp_path,
            env=os.environ | environment,
            capture_output=True,
            text=True,
            timeout=deadline,
        )
        assert result.returncode == 0, result.stdout[-2000:] + result.stderr
        return result.stdout

    return run
