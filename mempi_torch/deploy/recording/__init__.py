"""The serial link to an exported sketch, and the robot log made from it."""
