"""The terms that keep a body from passing through itself."""
