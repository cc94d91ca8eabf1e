"""What NetworkX reads about the backend whenever it is imported. So this imports nothing."""


def backend_info() -> dict[str, object]:
    names = ["network_simplex", "min_cost_flow", "min_cost_flow_cost", "max_flow_min_cost"]
    names += ["maximum_flow", "maximum_flow_value", "minimum_cut", "minimum_cut_value"]
    return {
        "backend_name": "jaxflow",
        "project": "jaxflow",
        "package": "jaxflow",
        "short_summary": "Exact minimum-cost flow and maximum flow in JAX.",
        "functions": {name: {} for name in names},
    }
