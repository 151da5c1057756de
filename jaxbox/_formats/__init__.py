"""Released checkpoint formats, and their migration to today's."""
