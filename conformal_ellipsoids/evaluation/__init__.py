"""Judge regions and show them."""
