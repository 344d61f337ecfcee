"""Small networks, shared by the teacher and by the estimates of Q."""
