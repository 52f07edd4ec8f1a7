"""The cache of compiled code never serves old code, and never stops a fit."""

import numba
import pytest
from numba.core import caching

from simest._utils import compilation


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    return tmp_path / "cache"


FACTOR = 2.0


def compiled():
    def scale(x):
        return FACTOR * x

    return compilation.exact_kernel(scale)


def test_an_upgrade_of_any_file_with_compiled_code_compiles_anew(tmp_path, monkeypatch):
    helper = tmp_path / "package" / "helper.py"
    helper.parent.mkdir()
    monkeypatch.setattr(compilation, "__file__", str(helper.parent / "_utils" / "compilation.py"))
    monkeypatch.setattr(compilation, "_source_stamp", compilation._source_stamp.__wrapped__)
    helper.write_text("from simest._utils.compilation import inline\nFACTOR = 2")
    assert compiled()(1.0) == 2

    # numba freezes a global into the code as it does a helper, and watches neither.
    monkeypatch.setitem(globals(), "FACTOR", 3.0)
    assert compiled()(1.0) == 2
    helper.write_text("from simest._utils.compilation import inline\nFACTOR = 3")
    assert compiled()(1.0) == 3


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("kept", [0, 0.5])
def test_a_torn_file_is_replaced(cache, suffix, kept):
    compiled()(1.0)
    (file,) = cache.rglob(f"*.{suffix}")
    content = file.read_bytes()
    file.write_bytes(content[: int(kept * len(content))])
    assert compiled()(1.0) == 2
    again = compiled()
    assert again(1.0) == 2
    assert sum(again.stats.cache_hits.values()) == 1


def test_a_full_disk(monkeypatch):
    def full(self, path):
        raise OSError("No space left on device")

    monkeypatch.setattr(caching.IndexDataCacheFile, "_open_for_write", full)
    assert compiled()(1.0) == 2
