import pytest

from tests.state.rig import Rig


@pytest.fixture
def rig(tmp_path):
    """Two running nodes for one test. Whatever it does to them, neither may meet an unexpected exception."""
    with Rig(tmp_path) as rig:
        yield rig.start()
    for site in rig.sites:
        assert not any(word in site.log_file.read_text() for word in ("Traceback", "internal_error"))
