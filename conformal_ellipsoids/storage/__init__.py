"""The saved format, its versions and their migrations. See docs/saving.md."""
