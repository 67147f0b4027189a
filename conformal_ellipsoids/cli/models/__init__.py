"""The built-in models of the `forecast` command, for users who bring none."""
