"""When a run ends, and with what status. `docs/stopping.md` states the rules for users."""
