_target_: simulators.tiger.tiger
accuracy: 0.85 # the chance of hearing the correct side
