_target_: mempi_torch.load_model
path: ??? # a .pomdp or .npz file
horizon: ${horizon}
