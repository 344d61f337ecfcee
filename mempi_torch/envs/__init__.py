"""Other people's simulators behind our contract: Gymnasium, and robot files on MuJoCo."""
