name: lspi
keep_data: true # false fits each iteration to its own episodes alone
ridge: 1.0e-3 # added to the diagonal of LSTDQ's system
max_iterations: 30 # with iterations=null, stop at an unchanged table or after this many
