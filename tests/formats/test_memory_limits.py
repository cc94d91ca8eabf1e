import pytest

from jaxflow.runtime import limits


@pytest.mark.parametrize(
    ("membership", "file"),
    [("0::/jobs/mine", "jobs/memory.max"), ("4:memory:/jobs", "memory/memory.limit_in_bytes")],
)
def test_an_enclosing_cgroup_limits_memory(tmp_path, monkeypatch, membership, file):
    (tmp_path / file).parent.mkdir()
    (tmp_path / file).write_text("5000000\n")
    (tmp_path / "cgroup").write_text(membership)
    monkeypatch.setattr(limits, "_CGROUP_ROOT", tmp_path)
    monkeypatch.setattr(limits, "_MEMBERSHIP", tmp_path / "cgroup")
    limits.require_memory(5_000_000, "the fronts")
    with pytest.raises(limits.TooLargeError, match=r"the fronts.*2\.0 GB.*5\.0 MB"):
        limits.require_memory(2 * 10**9, "the fronts")


def test_a_resource_limit_limits_memory(monkeypatch):
    resource = pytest.importorskip("resource")
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (12345, resource.RLIM_INFINITY))
    assert limits.available_memory() == 12345
