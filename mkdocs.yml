site_name: ctoa
site_description: Constrained nonlinear optimization in one compiled JAX loop
use_directory_urls: false

theme:
  name: readthedocs
  navigation_depth: 2

nav:
  - Getting started: index.md
  - Solving:
      - Constraints and statuses: solving.md
      - Fits and roots: fits.md
      - abs, max and norms: kinks.md
      - Norms, eigenvalues and worst cases: cones.md
      - Your own model: models.md
      - Choosing a method: methods.md
      - Batches and devices: batches.md
      - Large problems: large.md
      - Derivatives: derivatives.md
      - Warm starts: warm-starts.md
      - Control loops: control.md
      - Progress and pictures: watching.md
      - Training with optax: optax.md
      - From SciPy, Ipopt or Optimistix: migrating.md
  - Inventing:
      - The theory: theory.md
      - The default algorithm: algorithm.md
      - Writing a part: parts.md
      - The papers: papers.md
      - The architecture: architecture.md
  - Figures:
      - Performance: performance.md
      - On a GPU: gpu.md
      - Benchmarks: benchmarks.md
  - API:
      - ctoa: api/ctoa.md
      - Methods: api/methods.md
      - Parts: api/parts.md
      - Pictures: api/plot.md

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_section_style: list
            filters: ["!^_"]
            members_order: __all__
            merge_init_into_class: true
            show_bases: false
            show_root_toc_entry: false
            show_source: false
