"""What NetworkX reads about the backend whenever it is imported. So this imports nothing."""


def backend_info() -> dict[str, object]:
    names = "network_simplex", "min_cost_flow", "min_cost_flow_cost", "max_flow_min_cost"
    return {
        "backend_name": "jaxflow",
        "project": "jaxflow",
        "package": "jaxflow",
        "short_summary": "Exact minimum-cost flow in JAX, by nested dissection.",
        "functions": {name: {} for name in names},
    }
