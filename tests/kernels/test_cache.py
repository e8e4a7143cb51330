"""The compile cache never serves stale or damaged code."""

import pytest

from dqlm.kernels import compiler


def cache_file(folder, monkeypatch, sources):
    monkeypatch.setattr(compiler, "_SOURCES", sources)
    return compiler._CacheFile(str(folder), "kernel", sources)


def test_old_code_is_not_served_after_an_upgrade_that_could_not_be_saved(tmp_path, monkeypatch):
    cache_file(tmp_path, monkeypatch, "old").save("key", "old code")
    full = cache_file(tmp_path, monkeypatch, "new")
    full._save_data = lambda *_: None
    full.save("key", "new code")
    later = cache_file(tmp_path, monkeypatch, "new")
    assert later.load("key") is None
    later.save("key", "new code")
    assert later.load("key") == "new code"


def double(x):
    return 2 * x


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
@pytest.mark.parametrize("content", [b"", b"\x80\x05junk"])
def test_a_damaged_file_is_compiled_again_and_mended(tmp_path, monkeypatch, suffix, content):
    monkeypatch.setattr(compiler.numba.config, "CACHE_DIR", str(tmp_path))
    compiler.kernel(double)(1.0)
    (file,) = tmp_path.rglob(f"*.{suffix}")
    file.write_bytes(content)
    assert compiler.kernel(double)(2.0) == 4
    mended = compiler.kernel(double)
    assert mended(3.0) == 6
    assert mended.stats.cache_hits
