"""CSV logs of episodes, and of a real robot."""
