site_name: jaxwage
use_directory_urls: false
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
hooks: [docs/hooks.py]
exclude_docs: "*.py\n__pycache__/"
markdown_extensions: [tables, pymdownx.superfences]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: {warnings: false}
            heading_level: 2
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
nav:
  - index.md
  - Methods:
      - inequality.md
      - quantiles.md
      - quantiles-method.md
      - synth.md
      - statespace.md
      - hazard.md
      - synth-replication.md
  - Simulation:
      - montecarlo.md
      - simulate.md
      - studies.md
      - gpu.md
  - Look up:
      - data.md
      - defaults.md
      - programs.md
      - papers.md
      - equivalents.md
      - benchmarks.md
      - montecarlo-format.md
      - reference.md
      - CONTRIBUTING.md
