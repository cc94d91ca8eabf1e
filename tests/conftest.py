"""Shared set-up. Tests run in 64-bit mode unless they ask for the `precision` fixture."""

import gc
import os
from importlib import metadata
from pathlib import Path

import pytest

# Compiling is nearly all of a test's time, and these flags cut it to a fifth.
# Workers inherit them, so the caller's own are handed down under another name.
_CALLER_FLAGS = os.environ.setdefault("JAXFLOW_CALLER_FLAGS", os.environ.get("XLA_FLAGS", ""))
_QUICK = "--xla_backend_optimization_level=0"
if metadata.version("jaxlib").startswith("0.10."):  # later ones abort on this flag
    _QUICK += " --xla_cpu_use_fusion_emitters=false"
os.environ["XLA_FLAGS"] = f"{_CALLER_FLAGS} {_QUICK} --xla_force_host_platform_device_count=4"
# JAX's CUDA plugin then compiles for a card without the libraries that running on one needs.
os.environ.setdefault("JAX_PLATFORMS", "cpu")
# Tracing makes millions of objects, which Python would keep searching and JAX would give locations.
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
gc.set_threshold(200_000, 50, 100)

import jax  # noqa: E402

jax.config.update("jax_enable_x64", True)


def pytest_collection_modifyitems(items):
    """The public data is there for its published optima. Files with long tests go first, so that
    no worker is left alone with one at the end."""
    long = {item.path for item in items if item.get_closest_marker("claim")}
    items.sort(key=lambda item: item.path not in long)
    for item in items:
        if "public_data" in item.fixturenames:
            item.add_marker(pytest.mark.claim)


@pytest.fixture(params=[32, 64], ids=["32-bit", "64-bit"])
def precision(request):
    with jax.enable_x64(request.param == 64):
        yield request.param


@pytest.fixture(params=["cpu", "gpu"])
def platform(request, monkeypatch):
    """The layout of every graph that the test builds."""
    monkeypatch.setattr("jaxflow._graph.default_platform", lambda: request.param)
    return request.param


@pytest.fixture(params=["cpu", "cpu, interior point", "gpu"])
def every_solver(request, monkeypatch):
    """Small problems would leave the CPU's interior point method out, so it is made the default."""
    import jaxflow

    monkeypatch.setattr("jaxflow._graph.default_platform", lambda: request.param[:3])
    if "interior" in request.param:
        monkeypatch.setitem(jaxflow.solve.__kwdefaults__, "method", jaxflow.PredictorCorrector())
    return request.param


@pytest.fixture(scope="session")
def user_environment():
    """For a subprocess that should compile as a user's would."""
    return {**os.environ, "XLA_FLAGS": _CALLER_FLAGS}


@pytest.fixture(scope="session")
def public_data():
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the public data files are not in ../shared/data")
    return folder


@pytest.fixture
def as_if_large(monkeypatch):
    """A function of a number of cores, after which a graph of any size is treated as a large one:
    it gets a dense top, arcs in pairs and in blocks, and a part for each core."""

    def on(cores):
        monkeypatch.setattr("jaxflow.tree._strips._DENSE_ROWS", 1)
        monkeypatch.setattr("jaxflow.tree._strip_arcs._PAIRED_ARCS", 0)
        monkeypatch.setattr("jaxflow.tree._analysis.usable_cores", lambda: cores)
        monkeypatch.setattr("jaxflow.methods.ipm._passes._BLOCKED_ARCS", 0)

    return on
