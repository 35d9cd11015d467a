site_name: jaxbehav
site_description: What makes an animal change what it is doing?
# So that the pages also open from a folder.
use_directory_urls: false
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.indexes, navigation.sections]
extra_css: [style.css]
validation:
  omitted_files: warn
  anchors: warn
exclude_docs: "*.py"
not_in_nav: gallery/*.md
hooks: [tools/gallery.py]
markdown_extensions:
  - attr_list
  - md_in_html
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_section_style: list
            docstring_options: {warn_missing_types: false}
            filters: ["!^_"]
            heading_level: 3
            line_length: 80
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
nav:
  - Start: index.md
  - First tutorials:
      - Labels from BORIS: tutorials/boris.md
      - Video tracks with no labels: tutorials/video.md
      - GPS fixes: tutorials/gps.md
  - Gallery: gallery/index.md
  - Guides:
      - Bringing your data: data.md
      - Telemetry: telemetry.md
      - What makes them switch?: analyze.md
      - The command: command.md
      - Writing a model: models.md
      - Fitting and comparing: fitting.md
      - Hidden states: hidden.md
      - Any species, moving again: any-species.md
      - Checking a model: checking.md
      - Simulating: simulating.md
      - Fitting laws of motion: motion.md
      - Fish: fish.md
      - Gradients: differentiable.md
      - Large data: large-data.md
      - Saving: file-format.md
      - FAQ: faq.md
  - Reference:
      - reference/index.md
      - Read and prepare data: reference/data.md
      - Analyze: reference/analyzing.md
      - Write a model: reference/models.md
      - Fit: reference/fitting.md
      - Compare and check: reference/checking.md
      - Simulate: reference/simulating.md
      - Plot: reference/plotting.md
  - Background:
      - The paper: paper.md
      - Performance: performance.md
      - Other tools: alternatives.md
      - Architecture: architecture.md
