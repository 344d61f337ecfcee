site_name: mempi-torch
theme: {name: readthedocs, highlightjs: false}
hooks: [docs/site_hooks.py]
exclude_docs: |
  *.py
  __pycache__/
use_directory_urls: false # so that site/index.html also opens from the disk
validation: {omitted_files: warn, unrecognized_links: warn, anchors: warn, absolute_links: warn}
markdown_extensions: [pymdownx.superfences, pymdownx.highlight: {noclasses: true}, toc: {permalink: true}]
nav:
  - index.md
  - Guides:
      - guides/tutorial.md
      - guides/choosing.md
      - guides/robot-file.md
      - guides/own-simulator.md
      - guides/gymnasium.md
      - guides/exact-model.md
      - guides/python.md
      - guides/robustness.md
      - guides/deployment.md
      - guides/real-robot.md
  - Reference:
      - reference/method.md
      - reference/configuration.md
      - reference/runs.md
      - reference/learned-cells.md
      - reference/simulators.md
      - reference/simulator-contract.md
      - reference/robot-files.md
      - reference/gymnasium.md
      - reference/randomization.md
      - reference/model-files.md
      - reference/search.md
      - reference/logs.md
      - reference/fitting.md
      - reference/exports.md
      - reference/sketch.md
      - reference/formats.md
      - reference/api.md
      - architecture.md
  - Results:
      - results/learned-cells.md
      - results/robots.md
      - results/sim-to-real.md
      - results/microcontrollers.md
      - results/exact-models.md
      - results/speed.md
      - results/paper.md
