site_name: dtmgrid
site_description: Bare-earth terrain models from surface models and point clouds, with no tuning
theme:
  name: readthedocs
  highlightjs: false
exclude_docs: |
  *.py
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
nav:
  - Start here: index.md
  - Using it:
      - cli.md
      - python.md
      - recipes.md
      - evidence.md
      - trust.md
      - editing.md
      - choosing.md
      - qgis.md
      - studies.md
      - training.md
  - Reference:
      - api.md
      - inputs.md
      - stereo.md
      - outputs.md
      - large-data.md
      - systems.md
      - benchmarks.md
  - How it works:
      - crf.md
      - mrf.md
      - architecture.md
