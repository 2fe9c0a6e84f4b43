import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from torch_stftpr.files import find_files, whole


def test_simultaneous_writes_never_mix(tmp_path):
    def write(value):
        with whole.whole_file(tmp_path / "a") as stream:
            for _ in range(8):
                stream.write(bytes([value]) * 9000)
        return len(set((tmp_path / "a").read_bytes()))

    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(write, range(100))) == {1}
    assert os.listdir(tmp_path) == ["a"]


def test_a_name_of_255_bytes(tmp_path):
    with whole.whole_file(tmp_path / ("a" * 255)) as stream:
        stream.write(b"x")
    assert (tmp_path / ("a" * 255)).read_bytes() == b"x"


def test_a_part_is_closed_before_it_is_deleted(tmp_path, monkeypatch):
    unlink, closed = Path.unlink, []
    monkeypatch.setattr(Path, "unlink", lambda path: closed.append(stream.closed) or unlink(path))
    with pytest.raises(KeyboardInterrupt), whole.whole_file(tmp_path / "a") as stream:
        raise KeyboardInterrupt
    assert closed == [True] and not os.listdir(tmp_path)


@pytest.mark.skipif(os.name == "nt", reason="there the system itself protects an open file")
def test_only_the_parts_of_dead_processes_are_cleared(tmp_path):
    dead = int(subprocess.check_output([sys.executable, "-c", "import os; print(os.getpid())"]))
    owners = {
        "dead": f"{whole._HOST}-{dead}",
        "living": f"{whole._HOST}-{os.getppid()}",
        "far": f"0-{dead}",
        "old": "0-1",
    }
    for name, owner in owners.items():
        (tmp_path / f".stftpr-{owner}-{name}.part").touch()
    os.utime(tmp_path / ".stftpr-0-1-old.part", (0, 0))
    with whole.whole_file(tmp_path / "a"):
        pass
    assert sorted(path.stem.split("-")[-1] for path in tmp_path.glob(".*")) == ["far", "living"]


def test_linked_folders_are_followed_once(tmp_path):
    for name in ("in/real/a.wav", "elsewhere/b.M4A", "in/._c.wav"):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).touch()
    for link, target in {"link": "elsewhere", "again": "in/real", "real/loop": "in"}.items():
        (tmp_path / "in" / link).symlink_to(tmp_path / target)
    assert find_files(tmp_path / "in") == [tmp_path / "in/link/b.M4A", tmp_path / "in/real/a.wav"]
