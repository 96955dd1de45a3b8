"""Ways of remembering past purchases, one a file."""
