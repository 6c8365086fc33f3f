"""The engines. Each is a module with `prepare(plan) -> Work`, declared in `catalogue`."""
