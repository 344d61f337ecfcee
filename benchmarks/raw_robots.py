ROBOTS = {}
