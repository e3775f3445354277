import re
import shlex

import pytest

from fjlt.io import ReadOptions, open_source


@pytest.fixture
def advised():
    """Expect a file to be refused, and read it as the message says: by its flag that matches `pattern`."""

    def read(path, pattern):
        with pytest.raises(ValueError, match=pattern) as refusal:
            open_source(path).read_all()
        flag, value = shlex.split(re.search(pattern, str(refusal.value))[0])
        return open_source(path, ReadOptions(**{flag[2:].replace("-", "_"): value})).read_all()

    return read
