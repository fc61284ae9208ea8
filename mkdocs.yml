site_name: omod_torch
site_description: Detectors for one-bit massive MIMO-OFDM in PyTorch
theme: readthedocs
use_directory_urls: false
validation:
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            docstring_section_style: list
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
nav:
  - index.md
  - tutorial.md
  - conventions.md
  - Detection: [choosing.md, detectors.md, faults.md, regression.md]
  - Networks: [networks.md, training.md]
  - Simulation: [links.md, evaluation.md]
  - The whole receiver: [receiver.md, decoding.md, moving.md, pusch.md]
  - Files: [data.md, deployment.md, formats.md]
  - Measurements: [results.md, paper.md, performance.md]
  - algorithms.md
  - architecture.md
  - api.md
