site_name: torch-stftpr
theme:
  name: readthedocs
  highlightjs: false
extra_css: [style.css]
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions: [tables, pymdownx.highlight, pymdownx.superfences]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            force_inspection: true  # Some docstrings are completed on import.
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            merge_init_into_class: true
            separate_signature: true
            line_length: 90
            members_order: source
            docstring_section_style: list
            docstring_options: {warn_missing_types: false}
nav:
  - Start: index.md
  - Listen: listen/index.md
  - Guides:
      - Undo your features: guides/features.md
      - From a picture to sound: guides/pictures.md
      - Invert a mel: guides/mel.md
      - From an acoustic model to sound: guides/synthesis.md
      - Replace Griffin-Lim: guides/griffin-lim.md
      - Enhance, separate and edit: guides/enhance.md
      - Use the paper's algorithms: guides/paper.md
      - Train through the layer: guides/training.md
      - Work on a stream: guides/streams.md
      - Change speed and pitch: guides/stretch.md
      - Batches on a GPU: guides/gpu.md
      - Export a model: guides/export.md
      - Convert a data set: guides/data-set.md
  - Results:
      - Benchmarks: benchmarks.md
      - Learned models: learned.md
      - The paper's experiments: paper.md
  - Background:
      - Conventions: conventions.md
      - Method: method.md
      - Analysis: analysis.md
      - Files: files.md
  - Reference:
      - All names: api.md
      - Features: reference/features.md
      - One spectrogram or a mel: reference/one-window.md
      - Several windows: reference/several-windows.md
      - Streams: reference/streams.md
      - Speed and pitch: reference/stretch.md
      - Export: reference/export.md
      - Metrics and losses: reference/metrics.md
      - Functions: reference/functional.md
      - Files: reference/files.md
      - Analysis, plots and synthetic signals: reference/analysis.md
  - Development: development.md
