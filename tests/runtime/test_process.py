"""What jaxflow does to the process that imports it. Each case needs a new one."""

import subprocess
import sys
import textwrap

import pytest

pytestmark = pytest.mark.thorough

SOLVE = "jaxflow.solve(jaxflow.Graph([0, 0, 1], [1, 2, 2]), [1, 5, 1], [4, 0, -4], 3).objective"


def output(program):
    command = [sys.executable, "-W", "error::RuntimeWarning", "-c", textwrap.dedent(program)]
    run = subprocess.run(command, capture_output=True, text=True, timeout=600)
    assert run.returncode == 0, run.stderr
    return run.stdout.strip() or run.stderr


def test_the_package_its_formats_and_its_command_load_without_jax():
    program = """
        import sys, jaxflow, jaxflow.cli, jaxflow.formats
        print(jaxflow.TooLargeError.__name__, "jax" in sys.modules)
    """
    assert output(program) == "TooLargeError False"


def test_an_old_pickle_may_be_what_first_imports_jaxflow():
    program = r"""
        import pickle
        print(pickle.loads(b"cjaxflow.ipm._predictor_corrector\nPredictorCorrector\n.")().max_steps)
    """
    assert output(program) == "1000"


def test_a_first_solve_works_after_the_main_thread_has_ended():
    program = f"""
        import threading, jaxflow
        jaxflow.solve
        threading.Thread(target=lambda: threading.main_thread().join() or print({SOLVE})).start()
    """
    assert output(program) == "11"


def test_kernels_are_found_to_work_under_a_mesh_and_inside_shard_map():
    program = """
        import jax
        from jaxflow.runtime.kernels import kernels_work
        with jax.set_mesh(jax.make_mesh((jax.device_count(),), ("batch",))):
            probe = lambda: print(jax.device_count(), kernels_work())
            jax.eval_shape(jax.shard_map(probe, in_specs=(), out_specs=None))
    """
    assert output(program) == "4 True"


def test_a_function_that_first_uses_jaxflow_under_jit_is_traced_once():
    program = """
        import jax, jaxflow
        first_use = jax.jit(lambda x: print("traced") or x + jaxflow.Automatic().max_steps)
        first_use(1), first_use(2)
    """
    assert output(program) == "traced"


@pytest.mark.parametrize("name", ["jax.interpreters.partial_eval.dce_jaxpr", "jax.core.eval_jaxpr"])
def test_a_jax_that_lacks_a_name_is_told_which_versions_work(name):
    program = f"""
        import jax.interpreters.partial_eval, jaxflow
        del {name}
        try:
            jaxflow.solve
        except ImportError as error:
            print(error)
    """
    message = output(program)
    assert name.rpartition(".")[2] in message and "are known to work" in message


@pytest.mark.skipif(sys.platform != "linux", reason="it reads what the process holds from /proc")
def test_a_solve_that_would_pass_a_cap_is_refused_at_once():
    """The cap is far above the solve's own arrays, but not above them and the process together."""
    program = """
        import re, resource, jaxflow
        graph = jaxflow.Graph.grid((300, 300))
        held = int(re.search(r"VmData:\\s+(\\d+)", open("/proc/self/status").read())[1]) * 1024
        for room, convex in (300e6, None), (900e6, jaxflow.Quadratic(1.0)):
            resource.setrlimit(resource.RLIMIT_DATA, (held + int(room), resource.RLIM_INFINITY))
            try:
                jaxflow.solve(graph, 1, 0, convex=convex)
            except jaxflow.TooLargeError as error:
                print("capped" in str(error), end=" ")
    """
    assert output(program) == "True True"
