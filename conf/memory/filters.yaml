kind: filters # of the readings and the commands, for learned cells; training chooses them
