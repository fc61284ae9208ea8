site_name: omod_torch
site_description: Detectors for one-bit massive MIMO-OFDM in PyTorch
theme: readthedocs
use_directory_urls: false
validation:
  anchors: warn
  omitted_files: warn
markdown_extensions:
  - tables
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight: {use_pygments: false} # the theme colours the code
  - pymdownx.superfences: # a fence of `math` is an equation, as on GitHub
      custom_fences:
        - name: math
          class: arithmatex
          format: !!python/object/apply:pymdownx.arithmatex.arithmatex_fenced_format {kwds: {mode: generic}}
extra_css: [style.css]
extra_javascript:
  - https://cdn.jsdelivr.net/npm/mathjax@3.2.2/es5/tex-mml-chtml.js
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            show_root_heading: true
            show_root_full_path: false
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_labels: false
            show_source: false
            show_bases: false
            docstring_section_style: list
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
nav:
  - index.md
  - Using it:
      - tutorial.md
      - conventions.md
      - links.md
      - detectors.md
      - evaluation.md
      - training.md
      - networks.md
      - studies.md
      - receiver.md
      - data.md
      - regression.md
      - deployment.md
  - Reference:
      - results.md
      - performance.md
      - theory.md
      - api.md
      - formats.md
  - Development:
      - internals.md
      - contributing.md
      - bibliography.md
