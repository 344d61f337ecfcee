site_name: mempi-torch
theme: {name: readthedocs, highlightjs: false}
hooks: [docs/site_hooks.py]
exclude_docs: |
  *.py
  __pycache__/
use_directory_urls: false # so that site/index.html also opens from the disk
validation: {omitted_files: warn, unrecognized_links: warn, anchors: warn, absolute_links: warn}
markdown_extensions: [pymdownx.superfences, pymdownx.highlight: {noclasses: true}, toc: {permalink: true}]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/site_hooks.py:Fields]
            docstring_style: null
            heading_level: 3
            members: false
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_if_no_docstring: true
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
nav:
  - index.md
  - Tutorial: tutorial.md
  - How to:
      - robot-files.md
      - own-simulator.md
      - gymnasium.md
      - model-files.md
      - logs.md
      - robustness.md
      - deployment.md
      - real-robot.md
      - fitting.md
      - runs.md
      - python-api.md
  - Look up: [configuration.md, learned-cells.md, simulators.md, formats.md, reference.md]
  - Understand: [method.md, search.md, benchmarks.md, paper.md, architecture.md]
