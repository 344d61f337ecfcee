# @package _global_
env:
  _target_: simulators.maze.Maze
  slip: 0.1 # the chance of moving to one side of the commanded direction
  # '#' is a wall, '.' floor, S a start and G a goal. North is up.
  map: |
    ###########
    #S..#.....#
    #.#.#.###.#
    #.#...#...#
    #.#####.#.#
    #S....#.#G#
    ###########
episodes: 1000
