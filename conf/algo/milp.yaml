name: milp
time_limit: 60.0 # seconds, after which the best table so far is taken; null waits for the proof
gap: 1.0e-7 # the relative distance to the solver's bound that counts as optimal
cuts: null # add Cohen and Parmentier's valid inequalities; null adds them to small programs
