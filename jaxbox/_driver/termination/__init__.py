"""How a run ends: `monitor` says when to test, `newton` and `jacobian` test, `status` reports."""
