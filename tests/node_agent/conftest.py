import pytest


@pytest.fixture(params=[False, True], ids=["stock", "romfs"])
def romfs(request):
    """Whether the chip has a ROMFS partition."""
    return request.param
