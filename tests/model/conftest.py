import pytest
from model.tissues import CONFIG
from workflow.building import build

import spinprint


@pytest.fixture(scope="session")
def d(tmp_path_factory):
    folder = tmp_path_factory.mktemp("model") / "out"
    build(CONFIG | {"output": str(folder)})
    return spinprint.open_dictionary(folder)
