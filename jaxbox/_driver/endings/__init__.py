"""When a run ends, and with what status. `docs/finish.md` states the rules."""
