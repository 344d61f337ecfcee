"""From a policy to a board, and the serial link back."""
