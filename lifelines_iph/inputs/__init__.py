"""Check the user's frames and arguments, and convert them to arrays for the layers below."""
