site_name: gpuagg
hooks: [scripts/manual.py]

# The site loads nothing from the network.
theme:
  name: readthedocs
  highlightjs: false

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Contents: index.md
  - Getting started:
      - Tutorial: tutorial.md
  - Gallery: gallery.md
  - How to:
      - Run a study: how-to/running.md
      - Write a wider model: how-to/models.md
      - Get an accuracy: how-to/accuracy.md
      - Work with results: how-to/results.md
      - Draw and browse: how-to/figures.md
      - Rank parameters: how-to/sensitivity.md
      - Fit observations: how-to/fitting.md
      - Use GPUs: how-to/gpu.md
      - Use a cluster: how-to/clusters.md
      - Resume and reuse: how-to/resuming.md
      - Share a store: how-to/sharing.md
  - Reference:
      - reference/study.md
      - Observations: reference/observations.md
      - reference/command-line.md
      - reference/python.md
      - reference/diagnostics.md
      - reference/store.md
      - reference/platforms.md
      - reference/glossary.md
  - Method:
      - method/scheme.md
      - method/lagrangian.md
      - method/finite-volumes.md
      - Fitting: method/fitting.md
      - method/validation.md
      - method/performance.md
      - method/kernels.md
      - method/development.md
