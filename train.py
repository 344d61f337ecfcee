"""Train a controller: python train.py env=pendulum epsilon=0.5"""

from mempi_torch.cli.train import main

if __name__ == "__main__":
    main()
