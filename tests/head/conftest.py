import pytest
from head_support import standard_info

from tmsnet.head import coregister, template_head


@pytest.fixture(scope="session")
def template():
    return template_head()


@pytest.fixture(scope="session")
def standard(template):
    """A 64-channel cap on the template."""
    return coregister(standard_info(), template)


@pytest.fixture(scope="session")
def freesurfer_dir(data_dir):
    return data_dir / "head" / "sample_ecog"
