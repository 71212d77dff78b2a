"""The models that ship with mpec. Each is written through the same public API as a user's own."""
