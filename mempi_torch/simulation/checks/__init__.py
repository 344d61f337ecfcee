"""Finding out what a simulator allows, and what is wrong with it."""
