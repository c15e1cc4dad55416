"""The `prgsync` command."""
