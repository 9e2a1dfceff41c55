import shutil

import pytest

from cegis.embedded.cache import stored_bytes
from tests.tubes.builders import on_a_line


@pytest.fixture(autouse=True)
def _with_a_compiler_and_one_cache(tmp_path_factory, monkeypatch, _in_an_empty_folder):
    if not shutil.which("cc"):
        pytest.skip("There is no C compiler.")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.getbasetemp() / "filters"))


@pytest.fixture(scope="session")
def line(tmp_path_factory):
    """The path of a certificate whose backup keeps `1.25 x + u` within |x| < 4."""
    folder = tmp_path_factory.mktemp("line")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        (folder / "certificate.json").write_bytes(stored_bytes(on_a_line()))
    return folder / "certificate.json"
