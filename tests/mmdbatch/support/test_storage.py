import numpy as np
import pytest

from mmdbatch import Partition, partition
from mmdbatch.support.storage import Cache, Digest


def flips(path):
    whole = path.read_bytes()
    for place in range(len(whole)):
        for bit in (1 << place % 8, 1 << (place + 3) % 8):
            path.write_bytes(whole[:place] + bytes([whole[place] ^ bit]) + whole[place + 1 :])
            yield


def test_no_flipped_bit_in_a_cache_entry_reaches_the_caller(tmp_path, monkeypatch):
    monkeypatch.setattr("os.fsync", lambda _: None)  # for speed
    arrays = {"matrix": np.arange(24.0).reshape(12, 2), "unit": np.array(2.0)}
    fetch = lambda: Cache(tmp_path).fetch("test", Digest, lambda: arrays)  # noqa: E731
    fetch()
    for _ in flips(next(tmp_path.iterdir())):
        assert Digest(fetch()).hex() == Digest(arrays).hex()


def test_a_partition_with_a_flipped_bit_is_whole_or_refused(tmp_path):
    x, path, refused = np.arange(8.0), tmp_path / "p.npz", 0
    (saved := partition(x, 3)).save(path)
    for _ in flips(path):
        try:
            assert Partition.load(path, x) == saved
        except ValueError:
            refused += 1
    assert refused / (2 * path.stat().st_size) == pytest.approx(0.8, abs=0.2)
