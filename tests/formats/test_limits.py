import pytest

from drkrnet_tf.errors import InputError
from drkrnet_tf.formats import limits


def test_the_limits_allow_a_large_site():
    assert limits.MAX_CELLS >= 512 * 512
    assert limits.MAX_OBSERVATIONS >= 10_000


def test_a_refusal_gives_the_need_the_room_and_the_mend(monkeypatch):
    monkeypatch.setattr(limits, "available_memory", lambda: 2 * 10**9)
    limits.require_memory(2 * 10**9, "The stack", "Halve it.")
    with pytest.raises(InputError, match=r"^The stack needs 3\.5 GB of memory, and 2\.0 GB is available\. Halve it\.$"):
        limits.require_memory(35 * 10**8, "The stack", "Halve it.")
    with pytest.raises(InputError, match="more than a billion GB"):
        limits.require_memory(10**400, "The stack", "Halve it.")


@pytest.mark.parametrize(
    ("groups", "files"),
    [
        (
            "0::/job/step",
            {"job/step/memory.max": "max", "job/memory.max": "1000", "job/memory.current": "700"}
            | {"job/memory.stat": "anon 500\ninactive_file 150\nactive_file 50"},
        ),
        ("4:memory:/docker/1", {"memory/memory.limit_in_bytes": "1000", "memory/memory.usage_in_bytes": "500"}),
    ],
)
def test_available_memory_honours_control_groups(tmp_path, monkeypatch, groups, files):
    for name, content in (files | {"self/cgroup": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(content)
    monkeypatch.setattr(limits, "_PROC", tmp_path)
    monkeypatch.setattr(limits, "_CGROUPS", tmp_path)
    assert limits.available_memory() == 500


def test_available_memory_has_an_answer_without_proc(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "_PROC", tmp_path)
    assert limits.available_memory() > 10**9
