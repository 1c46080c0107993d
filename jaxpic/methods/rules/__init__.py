"""The rules that say where a path stops."""
