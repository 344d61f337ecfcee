from mempi_torch.cli.main import main

main()
