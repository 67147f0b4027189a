"""The error models. Each says where a value is expected, and how widely."""
