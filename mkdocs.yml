site_name: jaxbehav
theme:
  name: readthedocs
  highlightjs: false
validation:
  omitted_files: warn
  anchors: warn
exclude_docs: "*.py"
nav:
  - Start: index.md
  - Bringing your data: data.md
  - The command: command.md
  - Writing a model: models.md
  - Fitting and comparing: fitting.md
  - Hidden states: hidden.md
  - Checking a model: checking.md
  - Simulating: simulating.md
  - Gradients: differentiable.md
  - Fitting laws of motion: motion.md
  - Fish: fish.md
  - Large data: large-data.md
  - The paper: paper.md
  - Performance: performance.md
  - Saving: file-format.md
  - FAQ: faq.md
  - Other tools: alternatives.md
  - API reference: api.md
  - Architecture: architecture.md
